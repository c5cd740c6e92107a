-- Rows that neither the build nor ANALYZE has seen.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/plans.sql
\set ECHO all

CREATE TABLE farms (id int PRIMARY KEY);
INSERT INTO farms SELECT generate_series(1, 41);
CREATE TABLE crates (id int PRIMARY KEY, farm_id int REFERENCES farms, packed timestamp, grade text, tag int);
INSERT INTO crates
SELECT i, 1 + i % 40, timestamp '2024-01-01' + i * interval '1 minute', 'grade ' || i % 5, i FROM generate_series(1, 25000) i;
CREATE TABLE labels (farm_id int REFERENCES farms, tag int);
INSERT INTO labels SELECT farm_id, tag FROM crates;
CREATE INDEX ON crates (farm_id);
CREATE INDEX ON crates (packed);
CREATE INDEX ON labels (farm_id);
VACUUM ANALYZE farms, crates, labels;
CALL build();
INSERT INTO crates
SELECT i, 41, timestamp '2025-01-01' + i % 600 * interval '1 second', 'fresh', i FROM generate_series(25001, 26200) i;
INSERT INTO labels SELECT farm_id, tag FROM crates WHERE farm_id = 41;

-- By an index, or for the grade, from the new pages.
SELECT ok, evidence('SELECT FROM crates WHERE ' || variant), variant FROM beats_stock(1.5, 'SELECT FROM crates WHERE %s', $$
    farm_id = 41
    farm_id IN (41, 42)
    farm_id = 41 AND id % 2 = 0
    packed BETWEEN '2025-01-01 00:00' AND '2025-01-01 00:05'
    grade = 'fresh'
$$);

-- What is still absent stays so, and what was there keeps its rows.
SELECT * FROM within(1.5, 'SELECT FROM crates WHERE %s', $$
    farm_id = 42
    packed > '2026-01-01'
    farm_id = 7
    grade = 'grade 1'
$$);

-- Two scans of one row each would be joined by a nested loop.
\set both 'SELECT FROM crates JOIN labels USING (farm_id, tag) WHERE farm_id = 41'
SELECT ok FROM work_within(0.02, :'both');

-- Rows that were deleted again do not count.
DELETE FROM crates WHERE farm_id = 41 AND id % 4 > 0;
SELECT ok FROM beats_stock(2, 'SELECT FROM crates WHERE farm_id = 41');

\set ECHO none
\i pg_regress/include/cleanup.sql
