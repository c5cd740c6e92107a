-- No estimate exceeds what the query itself allows.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/verdicts.sql
\set ECHO all

CREATE TABLE farms (id bigint PRIMARY KEY, crop text);
CREATE TABLE loads (id bigint PRIMARY KEY, farm_id bigint REFERENCES farms, grade int, tonnes numeric, note text);
INSERT INTO farms SELECT i, 'crop ' || i % 7 FROM generate_series(1, 200) i;
INSERT INTO loads
SELECT i, CASE WHEN i % 20 > 0 THEN skewed(i, 1, 200) END, CASE WHEN i % 3 = 0 THEN 0 ELSE i % 40 END, i % 2003,
       CASE WHEN i % 4 = 0 THEN md5(i::text) END
FROM generate_series(1, 24000) i;
CREATE INDEX ON loads (farm_id);
VACUUM ANALYZE farms, loads;
CALL build();

-- A group of a unique key has one row, a fixed column adds no groups, and a false condition leaves none.
SELECT * FROM near(2, 'SELECT %s', $$
    id FROM loads WHERE grade % 8 = 0 GROUP BY id HAVING count(*) > 2
    note, grade FROM loads WHERE note IS NULL AND grade = 0 AND id % 2 = 1 GROUP BY 1, 2
    DISTINCT l.farm_id, l.grade FROM loads l JOIN farms f ON f.id = l.farm_id AND f.crop = NULL
$$);

-- A NULL key matches nothing, and neither does a relation that an earlier outer join has made NULL.
SELECT * FROM near(2, 'SELECT FROM loads a %s', $$
    LEFT JOIN (loads b JOIN loads c ON c.farm_id = b.farm_id AND c.tonnes < 3) ON b.farm_id = a.farm_id AND a.farm_id IS NULL AND a.tonnes < 900
$$);
-- From PostgreSQL 16 on, the constant takes the place of the first join's condition, and that join keeps its estimate.
SELECT * FROM near(5, 'SELECT FROM loads a %s', $$
    LEFT JOIN loads b ON b.farm_id = a.farm_id AND b.grade = 99 LEFT JOIN loads c ON c.tonnes = b.tonnes AND c.grade = 0 AND c.id <> b.id WHERE a.farm_id = 150
$$);

-- A value that is newer than the state is no less likely for having passed through a CTE.
INSERT INTO farms VALUES (201, 'new');
INSERT INTO loads SELECT i, 201, 1, 1 FROM generate_series(24001, 27000) i;
ANALYZE farms, loads;
SELECT low_rows <= 3000 AND 3000 <= high_rows AS range_holds_3000_rows FROM tkhist_explain($$
    WITH seen AS MATERIALIZED (SELECT farm_id FROM loads UNION ALL SELECT id FROM farms WHERE crop <> 'new')
    SELECT FROM seen WHERE farm_id = 201 $$) LIMIT 1;

\set ECHO none
\i pg_regress/include/cleanup.sql
