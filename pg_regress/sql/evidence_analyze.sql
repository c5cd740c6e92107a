-- A change that ANALYZE has seen overrules the state, however few rows it touched.
\set ECHO none
\i pg_regress/include/checks.sql
\set ECHO all

CREATE TABLE couriers (id int PRIMARY KEY);
INSERT INTO couriers SELECT generate_series(1, 4000);
CREATE TABLE drops (id int PRIMARY KEY, courier_id int REFERENCES couriers, stage text);
INSERT INTO drops
SELECT i, CASE WHEN i % 120 = 0 THEN 1 ELSE 1 + i % 3989 END, CASE WHEN i = 7 THEN 'waiting' WHEN i % 130 = 0 THEN 'lost' ELSE 'done' END
FROM generate_series(1, 27000) i;
DELETE FROM couriers WHERE id > 3989;
VACUUM ANALYZE couriers, drops;
CALL build();
-- No index helps, and no page may be read.
SET tkhist.probe_pages = 0;

-- Every parent had children at the build. These have none.
INSERT INTO couriers SELECT generate_series(5001, 5030);
ANALYZE couriers;
SELECT ok FROM within(2, 'SELECT FROM couriers c WHERE NOT EXISTS (SELECT FROM drops WHERE courier_id = c.id)');

-- A rare state fills, and another drains.
INSERT INTO drops SELECT i, 1 + i % 3989, 'waiting' FROM generate_series(27001, 27200) i;
UPDATE drops SET stage = 'done' WHERE stage = 'lost' AND id > 1300;
ANALYZE drops;
SELECT * FROM within(2, 'SELECT FROM drops d %s', $$
    WHERE stage = 'waiting'
    WHERE stage = 'lost'
    JOIN couriers c ON c.id = courier_id WHERE stage = 'waiting'
$$);

-- The rows of a dominant key move to another.
UPDATE drops SET courier_id = 2 WHERE courier_id = 1 AND id > 1200;
ANALYZE drops;
SELECT * FROM within(2, 'SELECT FROM drops WHERE courier_id = %s', $$
    1
    2
$$);

\set ECHO none
\i pg_regress/include/cleanup.sql
