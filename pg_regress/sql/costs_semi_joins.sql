-- Semi and anti joins whose inner side has far more keys than ANALYZE finds.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/plans.sql
\set ECHO all

CREATE TABLE devices (id bigint PRIMARY KEY, site int);
CREATE TABLE alarms (device_id bigint REFERENCES devices, number int, level int);
INSERT INTO devices SELECT i, i / 1500 FROM generate_series(1, 30000) i;
-- Each device has one alarm, and the last 100 have 900 more each.
INSERT INTO alarms
SELECT CASE WHEN i <= 30000 THEN i ELSE 29901 + i % 100 END, i, i % 3 FROM generate_series(1, 120000) i;
CREATE INDEX ON devices (site);
CREATE INDEX ON alarms (device_id, number);
ALTER TABLE alarms ALTER device_id SET (n_distinct = 1000);
VACUUM ANALYZE devices, alarms;
CALL build();

-- A loop that stops at its first match is no dearer for having fewer matches.
SELECT * FROM work_within(1.1, 'SELECT FROM devices d WHERE site = 2 AND %s', $$
    EXISTS (SELECT FROM alarms a WHERE a.device_id = d.id)
    NOT EXISTS (SELECT FROM alarms a WHERE a.device_id = d.id)
    d.id IN (SELECT device_id FROM alarms)
    EXISTS (SELECT FROM alarms a WHERE a.device_id = d.id AND level < 2)
$$);

-- The side that is made unique costs what grouping as many keys does.
CREATE FUNCTION hashing(query text) RETURNS jsonb LANGUAGE sql
RETURN (SELECT node FROM nodes(plan(query)) node WHERE node ->> 'Strategy' = 'Hashed');
DROP INDEX alarms_device_id_number_idx;
SET enable_hashjoin = off;
SET enable_mergejoin = off;
SET work_mem = '64MB';
SELECT (node -> 'Plan Rows')::float8 > 10000 AS has_many_keys,
       abs((node -> 'Total Cost')::float8 - (node -> 'Startup Cost')::float8 - 0.01 * (node -> 'Plan Rows')::float8) < 1
           AS pays_for_them
FROM hashing('SELECT FROM devices WHERE id IN (SELECT device_id FROM alarms)') node;

\set ECHO none
\i pg_regress/include/cleanup.sql
