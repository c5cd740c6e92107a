-- Joins from the text of queries.
CREATE SCHEMA jw;
CREATE TABLE jw.a (id int PRIMARY KEY, x int, y varchar, at date);
CREATE TABLE jw.b (ref bigint, x int, y text, n numeric);
CREATE TABLE jw.p (k int, x int) PARTITION BY LIST (k);
CREATE TABLE jw.p1 (x int, k int);
ALTER TABLE jw.p ATTACH PARTITION jw.p1 DEFAULT;
CREATE VIEW jw.v AS SELECT a.y, b.n FROM jw.a JOIN jw.b ON ref = id;
CREATE FUNCTION jw.found(VARIADIC text[]) RETURNS text LANGUAGE sql AS $$
    SELECT string_agg(format('%s%s = %s%s', left_table, left_columns, right_table, right_columns), '; ')
    FROM tkhist_joins('jw', $1) WHERE origin = 'workload'
$$;

\pset format unaligned
SELECT query, jw.found(query) FROM unnest(ARRAY[
    'SELECT 1 / 0 FROM a, b WHERE id = ref AND a.x > $1',
    'SELECT FROM a LEFT JOIN b USING (y, x)',
    'SELECT FROM a JOIN b ON id = n',
    'SELECT FROM (a JOIN b USING (x)) j JOIN p1 ON k = j.ref',
    'SELECT FROM v JOIN p ON k = n',
    'WITH w AS (SELECT id AS i FROM a) SELECT FROM b WHERE EXISTS (SELECT FROM w WHERE i = ref)',
    'WITH RECURSIVE r AS (SELECT id FROM a UNION SELECT a.id FROM a, r WHERE x = r.id) SELECT FROM r, b WHERE id = ref',
    'SELECT FROM a WHERE (x, y) IN (SELECT x, y FROM b GROUP BY x, y)',
    'SELECT (SELECT count(*) FROM b WHERE ref = id) FROM a',
    'SELECT FROM a, LATERAL (SELECT FROM b WHERE ref = id LIMIT 1) l',
    'SELECT FROM a JOIN (SELECT ref FROM b UNION ALL SELECT k FROM p) u ON ref = id',
    'SELECT FROM a, a other WHERE a.x = other.id',
    'UPDATE a SET x = 1 FROM b WHERE id = ref',
    'WITH d AS (DELETE FROM a USING b WHERE id = ref) SELECT',
    'MERGE INTO a USING b ON id = ref WHEN MATCHED THEN DELETE',
    'SELECT FROM a, b WHERE id = ref AND at > now() - interval $1 AND extract($2 FROM at) = $3',
    'SELECT FROM a, b WHERE id = ref AND at > ''2020-01-01'' AND a.y IN (''p'', ''q'') AND b.y LIKE ''r%''',
    'SELECT FROM a, b WHERE (id = ref OR a.x = b.x) AND id = a.x AND id < n AND id + n = 1',
    'SELECT FROM a, pg_class WHERE id = relpages',
    'DROP TABLE jw.a',
    '']) query;

-- Equalities split into keys that are known from elsewhere.
SELECT jw.found('SELECT FROM a, b WHERE id = ref AND a.y = b.y');
SELECT jw.found('SELECT FROM a, b WHERE id = ref AND a.y = b.y', 'TABLE v', 'SELECT FROM a JOIN b USING (y)');

SELECT jw.found('SELEC', NULL, 'TABLE missing', 'TABLE v');

-- A query too deep to analyze is skipped promptly.
SELECT jw.found('SELECT 1' || repeat(' + 1', 100000), 'TABLE v');

-- A dry run remembers nothing and keeps no locks.
BEGIN;
SELECT jw.found('UPDATE a SET x = 1 FROM b WHERE id = ref');
SELECT count(*) FROM pg_locks WHERE relation = 'jw.a'::regclass AND pid = pg_backend_pid();
COMMIT;
SELECT count(*) FROM tkhist_joins('jw');
SELECT count(*) FROM tkhist_joins('jw', use_pg_stat_statements => true);

SET client_min_messages = warning;
DROP SCHEMA jw CASCADE;
