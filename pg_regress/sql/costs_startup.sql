-- LIMIT, min, max and EXISTS are costed by where their first matches lie.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/plans.sql
\set ECHO all

-- The first boat made the first trips and no more. The second made the last ones, and the third every fifth.
CREATE TABLE boats (id int PRIMARY KEY, name text UNIQUE, is_sunk boolean);
INSERT INTO boats SELECT i, 'boat ' || i, i = 1 FROM generate_series(1, 3000) i;
CREATE TABLE trips (id int PRIMARY KEY, boat_id int REFERENCES boats, port int, crew int, log char(60));
INSERT INTO trips
SELECT i, CASE WHEN i <= 900 THEN 1 WHEN i > 27000 THEN 2 WHEN i % 5 = 0 THEN 3 ELSE 4 + i % 2990 END,
       CASE WHEN i <= 900 THEN 0 ELSE 1 + i % 31 END, CASE WHEN i <= 900 THEN 0 ELSE 1 + i % 29 END, ''
FROM generate_series(1, 30000) i;
CREATE INDEX ON trips (boat_id);
CREATE INDEX ON trips (port, crew);
VACUUM ANALYZE boats, trips;
CALL build();

-- The right number of rows would make a walk from the wrong end look short. It would handle 27,000 rows or more.
SELECT work(statement) < 10000 AS ok, variant FROM variants('SELECT %s', $$
    log FROM trips WHERE port = 0 AND crew = 0 ORDER BY id DESC LIMIT 5
    max(id) FROM trips WHERE port = 0 AND crew = 0
    log FROM trips t JOIN boats b ON b.id = boat_id WHERE name = 'boat 1' ORDER BY t.id DESC LIMIT 5
    log FROM trips WHERE boat_id IN (SELECT id FROM boats WHERE is_sunk) ORDER BY id DESC LIMIT 5
    EXISTS (SELECT FROM trips t JOIN boats b ON b.id = boat_id WHERE name = 'boat 2' AND crew > 3)
$$);

-- PostgreSQL walks from the wrong end by itself.
SELECT * FROM work_within(0.3, 'SELECT %s', $$
    log FROM trips WHERE boat_id = 1 ORDER BY id DESC LIMIT 5
    log FROM trips WHERE boat_id = 2 ORDER BY id LIMIT 5
    min(id) FROM trips WHERE boat_id = 2
$$);

-- Where the matches come early, the walk is the right plan.
SELECT work(statement) < 200 AS ok, variant FROM variants('SELECT %s', $$
    log FROM trips WHERE port = 0 AND crew = 0 ORDER BY id LIMIT 5
    log FROM trips WHERE boat_id = 2 ORDER BY id DESC LIMIT 5
    max(id) FROM trips WHERE boat_id = 2
$$);
SELECT ok FROM work_within(0.3, $$
    SELECT log FROM trips t JOIN boats b ON b.id = boat_id WHERE name = 'boat 3' ORDER BY t.id LIMIT 5 $$);

\set ECHO none
\i pg_regress/include/cleanup.sql
