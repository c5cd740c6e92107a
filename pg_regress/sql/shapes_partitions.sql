-- Partitioned and inherited tables, materialized views, and keys that cross schemas.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/forum.sql
\set ECHO all

-- Two levels, a default partition, and a partition with its columns in another order. The staff
-- are busiest in the first year. As under autovacuum, the parents have no statistics.
CREATE TABLE visits (year int, user_id int REFERENCES users, seconds int) PARTITION BY LIST (year);
CREATE TABLE visits_1 PARTITION OF visits FOR VALUES IN (1);
CREATE TABLE visits_2 PARTITION OF visits FOR VALUES IN (2) PARTITION BY HASH (user_id);
CREATE TABLE visits_2a PARTITION OF visits_2 FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE visits_2b PARTITION OF visits_2 FOR VALUES WITH (MODULUS 2, REMAINDER 1);
CREATE TABLE visits_3 (gone text, seconds int, user_id int, year int);
ALTER TABLE visits_3 DROP gone;
ALTER TABLE visits ATTACH PARTITION visits_3 FOR VALUES IN (3);
CREATE TABLE visits_other PARTITION OF visits DEFAULT;
INSERT INTO visits
SELECT 1 + i % 3, CASE WHEN i % 3 = 0 THEN 1 + i % 20 ELSE skewed(i, 7, 2000) END, 100 * (1 + i % 3) * noise(i, 8)
FROM generate_series(1, 15000) i;

-- Partitioned alike, for partition-wise joins.
CREATE TABLE accounts (id int PRIMARY KEY, is_large boolean, code int) PARTITION BY RANGE (id);
CREATE TABLE accounts_low PARTITION OF accounts FOR VALUES FROM (0) TO (100);
CREATE TABLE accounts_high PARTITION OF accounts FOR VALUES FROM (100) TO (MAXVALUE);
CREATE TABLE payments (account_id int REFERENCES accounts, amount int) PARTITION BY RANGE (account_id);
CREATE TABLE payments_low PARTITION OF payments FOR VALUES FROM (0) TO (100);
CREATE TABLE payments_high PARTITION OF payments FOR VALUES FROM (100) TO (MAXVALUE);
INSERT INTO accounts SELECT i, i <= 5, i FROM generate_series(1, 2000) i;
INSERT INTO payments SELECT skewed(i, 9, 2000), i % 100 FROM generate_series(1, 8000) i;

CREATE TABLE events (user_id int REFERENCES users, weight int);
CREATE TABLE logins (device text) INHERITS (events);
CREATE TABLE bans () INHERITS (events);
INSERT INTO events SELECT 1 + i % 100, i % 10 FROM generate_series(1, 1000) i;
INSERT INTO logins SELECT skewed(i, 10, 2000), i % 10, 'd' || i % 2 FROM generate_series(1, 6000) i;
INSERT INTO bans SELECT 1 + i % 20, 99 FROM generate_series(1, 2000) i;

CREATE MATERIALIZED VIEW good_posts AS SELECT id, user_id FROM posts WHERE score > 50;
SELECT FROM tkhist_add_join('good_posts', 'user_id', 'users', 'id');

ANALYZE visits_1, visits_2a, visits_2b, visits_3, visits_other, events, logins, bans, good_posts;
ANALYZE accounts_low, accounts_high, payments_low, payments_high;
CALL build();
SELECT table_name FROM tkhist_status ORDER BY table_name::text;

SELECT * FROM beats_stock(1.3, 'SELECT FROM users u, %s v.user_id = u.id AND u.is_staff', $$
    visits v WHERE
    visits v WHERE v.year = 1 AND
    visits v WHERE v.year >= 2 AND
    visits v WHERE v.seconds > 150 AND
    visits v WHERE v.year = 3 AND v.seconds < 100 AND
    visits_1 v WHERE
    visits_2 v WHERE
    visits_2a v WHERE
    visits_3 v WHERE v.seconds < 100 AND
    events v WHERE
    events v WHERE v.weight = 99 AND
    ONLY events v WHERE
    bans v WHERE
    logins v WHERE v.device = 'd1' AND
    good_posts v WHERE
$$);
SELECT * FROM no_worse('SELECT FROM %s', $$
    visits WHERE year = 4
    visits WHERE year = 1 AND year = 2
    visits WHERE user_id = 1
    visits WHERE user_id = 1999
    visits WHERE seconds = 250
    visits_3 WHERE seconds > 200
    ONLY visits
    events WHERE weight = 3
    accounts WHERE id = 7
    accounts WHERE id IN (7, 700)
$$);
SELECT * FROM beats_stock(1.3, '%s FROM users u WHERE v.user_id = u.id AND u.is_staff', $$
    UPDATE visits v SET seconds = 0
    UPDATE events v SET weight = 0
$$);

-- PostgreSQL estimates a join on other columns from the parent's size, which must be the new one.
ANALYZE accounts;
SET tkhist.probe_pages = 0;
SELECT ok FROM within(1.3, 'SELECT FROM accounts a JOIN accounts b ON a.code = b.code WHERE a.code % 2 = 0 AND b.code % 1 = 0');
RESET tkhist.probe_pages;

SET enable_partitionwise_join = on;
SELECT * FROM within(1.3, 'SELECT FROM accounts a %s', $$
    JOIN payments p ON p.account_id = a.id
    JOIN payments p ON p.account_id = a.id WHERE a.is_large
    JOIN payments p ON p.account_id = a.id WHERE a.id < 100
    JOIN payments p ON p.account_id = a.id WHERE p.account_id >= 100
    LEFT JOIN payments p ON p.account_id = a.id WHERE a.is_large
    LEFT JOIN payments p ON p.account_id = a.id AND p.account_id < 100
    FULL JOIN payments p ON p.account_id = a.id
    WHERE NOT EXISTS (SELECT FROM payments p WHERE p.account_id = a.id)
$$);
-- Each join of partitions gets its own rows.
\set query 'SELECT FROM accounts a JOIN payments p ON p.account_id = a.id'
SET enable_hashjoin = off;
SET enable_nestloop = off;
SELECT q_error((part ->> 'Plan Rows')::float8, true_rows(replace(:'query', 'payments', name))) < 1.3 AS ok, name
FROM jsonb_path_query(plan(:'query'), 'strict $.** ? (exists (@."Join Type"))') WITH ORDINALITY joins (part, n)
JOIN unnest('{payments_low, payments_high}'::text[]) WITH ORDINALITY parts (name, n) USING (n);
RESET enable_hashjoin;
RESET enable_nestloop;
RESET enable_partitionwise_join;

-- A key in another schema.
CREATE SCHEMA "Other Schema";
CREATE TABLE "Other Schema"."Gift ""Cards""" ("User Id" int REFERENCES users, "select" int);
INSERT INTO "Other Schema"."Gift ""Cards""" SELECT skewed(i, 11, 2000), i % 2 FROM generate_series(1, 3000) i;
ANALYZE "Other Schema"."Gift ""Cards""";
CALL build('Other Schema');
SELECT * FROM beats_stock(1.3, 'SELECT FROM users u %s WHERE u.is_staff', $$
    JOIN "Other Schema"."Gift ""Cards""" g ON g."User Id" = u.id AND g."select" = 1
    JOIN posts p ON p.user_id = u.id
    JOIN "Other Schema"."Gift ""Cards""" g ON g."User Id" = u.id JOIN badges b ON b.user_id = u.id
$$);
SELECT tkhist_drop('Other Schema');
DROP SCHEMA "Other Schema" CASCADE;
SELECT FROM tkhist_remove_join('good_posts', 'user_id', 'users', 'id');

\set ECHO none
\i pg_regress/include/cleanup.sql
