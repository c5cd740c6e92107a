-- Wide values, hundreds of columns and long tables stay within a budget.
\set ECHO none
\i pg_regress/include/checks.sql
\set ECHO all

CREATE TABLE owners (id int PRIMARY KEY, is_busy boolean, essay text, sometimes text);
INSERT INTO owners
SELECT i, i <= 5, repeat(md5(i::text), 100), CASE WHEN i % 100 = 0 THEN repeat('x', 5000) ELSE 'v' || i % 4 END
FROM generate_series(1, 500) i;
SELECT format('CREATE TABLE broad AS SELECT skewed(i, 1, 500) AS owner_id, %s FROM generate_series(1, 1000) i',
              string_agg(format('i %% %s AS c%1$s', n), ', ')) AS make_broad
FROM generate_series(2, 300) n \gset
:make_broad;
ALTER TABLE broad ADD FOREIGN KEY (owner_id) REFERENCES owners;
CREATE INDEX ON broad (c300);
ANALYZE owners, broad;
SELECT regexp_replace(tkhist_build('test'), '\d+ kB', 'N kB') AS summary;
SELECT table_name, state_bytes < 200000 AS is_small FROM tkhist_status ORDER BY table_name::text;

-- The index made the build keep its column. With it, the plan would be too cheap to estimate.
DROP INDEX broad_c300_idx;
-- A filter on what was left out keeps PostgreSQL's selectivity, and only that filter.
SELECT * FROM beats_stock(1.5, 'SELECT FROM owners o JOIN broad b ON b.owner_id = o.id WHERE is_busy AND %s', $$
    c2 = 0
    c200 < 100
    c300 < 150
    essay IS NOT NULL
    sometimes LIKE 'v%'
$$);
SELECT * FROM no_worse('SELECT FROM owners WHERE %s', $$
    sometimes = 'v1'
    sometimes IS NULL
    sometimes LIKE 'x%'
    length(sometimes) > 100
$$);

-- Four times the rows take about the same state.
DROP TABLE broad;
CREATE TABLE long (owner_id int, note text);
ALTER TABLE long ADD FOREIGN KEY (owner_id) REFERENCES owners;
INSERT INTO long SELECT skewed(i, 1, 500), md5(i::text) FROM generate_series(1, 10000) i;
CALL build();
SELECT state_bytes AS before FROM tkhist_status WHERE table_name = 'long'::regclass \gset
INSERT INTO long SELECT skewed(i, 1, 500), md5(i::text) FROM generate_series(10001, 40000) i;
CALL build();
SELECT state_bytes < 1.2 * :before AS is_bounded FROM tkhist_status WHERE table_name = 'long'::regclass;

\set ECHO none
\i pg_regress/include/cleanup.sql
