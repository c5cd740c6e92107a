-- A tenant, or any column that follows from the joined key, counts once.
\set ECHO none
\i pg_regress/include/checks.sql
\set ECHO all

CREATE TABLE schools (id int PRIMARY KEY);
INSERT INTO schools SELECT generate_series(1, 30);
CREATE TABLE classes (id int PRIMARY KEY, school_id int REFERENCES schools, town int, term int);
INSERT INTO classes SELECT i, 1 + i % 30, i % 30 / 3, i % 7 FROM generate_series(1, 4000) i;
CREATE TABLE pupils (id int PRIMARY KEY, class_id int REFERENCES classes, school_id int REFERENCES schools, town int);
INSERT INTO pupils SELECT id * 7 + seat, id, school_id, town FROM classes, generate_series(0, 6) seat;
CREATE INDEX ON classes (school_id);
CREATE INDEX ON pupils (school_id);
CREATE INDEX ON pupils (class_id);
VACUUM ANALYZE schools, classes, pupils;
CALL build();

\set join 'SELECT FROM classes c JOIN pupils p ON p.class_id = c.id '
SELECT * FROM beats_stock(2, :'join' || 'WHERE %s', $$
    c.school_id = 4 AND p.school_id = 4
    c.school_id = p.school_id AND c.school_id = 4
    c.school_id IN (4, 5) AND p.school_id IN (4, 5)
    c.school_id = p.school_id
    c.school_id = p.school_id AND c.town = p.town AND term = 2
$$);

CREATE ROLE regress_teacher;
GRANT SELECT ON classes, pupils TO regress_teacher;
ALTER TABLE classes ENABLE ROW LEVEL SECURITY;
ALTER TABLE pupils ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON classes USING (school_id = current_setting('app.school')::int);
CREATE POLICY own ON pupils USING (school_id = current_setting('app.school')::int);
SET ROLE regress_teacher;
SET app.school = 4;
SELECT ok FROM beats_stock(2, :'join');
RESET ROLE;
DROP OWNED BY regress_teacher;
DROP ROLE regress_teacher;

\set ECHO none
\i pg_regress/include/cleanup.sql
