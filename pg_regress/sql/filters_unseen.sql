-- Conditions on what ANALYZE has no statistics for.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/verdicts.sql
\set ECHO all

-- Fields of a composite type.
CREATE TYPE price AS (amount numeric, currency text, valid_from date);
CREATE TABLE offers (id bigint PRIMARY KEY, seller smallint, price price) WITH (autovacuum_enabled = off);
INSERT INTO offers
SELECT i, i % 12, ROW(floor(500 * noise(i, 1)), CASE WHEN i % 10 < 7 THEN 'EUR' ELSE 'c' || i % 50 END,
                      date '2023-01-01' + i % 365)::price
FROM generate_series(1, 22000) i;
CREATE INDEX ON offers (seller);
CREATE TABLE bids (offer_id bigint REFERENCES offers);
INSERT INTO bids SELECT 1 + floor(22000 * noise(i, 2)) FROM generate_series(1, 29000) i;
VACUUM ANALYZE offers, bids;
CALL build();
SELECT * FROM near(2, 'SELECT FROM offers WHERE %s', $$
    (price).currency = 'EUR'
    (price).amount < 10
    (price).amount BETWEEN 50 AND 250 AND (price).valid_from BETWEEN '2023-03-01' AND '2023-08-31'
    seller = 5 AND (price).currency IN ('EUR', 'c7')
$$);

-- Columns added since the build: with a default, without one, and filled in afterwards.
ALTER TABLE offers ADD stage smallint NOT NULL DEFAULT 3, ADD withdrawn date, ADD channel varchar(8);
SELECT * FROM near(2, 'SELECT FROM offers WHERE %s', $$
    stage = 3 AND seller = 5
    withdrawn IS NULL
$$);
UPDATE offers SET channel = CASE WHEN id % 5 = 0 THEN 'phone' ELSE 'web' END WHERE id % 7 > 0;
CREATE INDEX ON offers (channel);
SELECT * FROM near(2, 'SELECT FROM offers o JOIN bids ON offer_id = o.id WHERE %s', $$
    stage = 3
    channel = 'web'
    channel IS NULL AND stage = 3
$$);

\set ECHO none
\i pg_regress/include/cleanup.sql
