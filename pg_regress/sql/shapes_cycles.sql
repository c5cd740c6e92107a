-- Cycles of joins, whose last clause may keep anything from chance to all rows.
\set ECHO none
\i pg_regress/include/checks.sql
\set ECHO all

CREATE TABLE towns (id int PRIMARY KEY);
CREATE TABLE pupils (id bigint PRIMARY KEY, town_id int REFERENCES towns);
CREATE TABLE schools (id text PRIMARY KEY, town_id int REFERENCES towns);
CREATE TABLE places (pupil_id bigint REFERENCES pupils, own_school text REFERENCES schools, any_school text REFERENCES schools);
INSERT INTO towns SELECT generate_series(0, 59);
INSERT INTO pupils SELECT i, i % 60 FROM generate_series(0, 8999) i;
INSERT INTO schools SELECT 's' || i, i % 60 FROM generate_series(0, 599) i;
INSERT INTO places SELECT i % 9000, 's' || i % 600, 's' || floor(600 * noise(i, 1)) FROM generate_series(1, 40000) i;
CREATE TABLE letters (sender bigint REFERENCES pupils, reader bigint REFERENCES pupils);
INSERT INTO letters SELECT floor(9000 * noise(i, 2)), floor(9000 * noise(i, 3)) FROM generate_series(1, 40000) i;
VACUUM ANALYZE towns, pupils, schools, places, letters;
CALL build();

SELECT * FROM beats_stock(1.5, 'SELECT FROM places JOIN pupils p ON p.id = pupil_id JOIN schools s ON s.id = %s', $$
    own_school WHERE s.town_id = p.town_id
    own_school WHERE s.town_id = p.town_id AND p.id < 4000
$$);
SELECT * FROM within(3, 'SELECT FROM %s', $$
    places JOIN pupils p ON p.id = pupil_id JOIN schools s ON s.id = any_school WHERE s.town_id = p.town_id
    letters a JOIN letters b ON a.sender = b.reader AND a.reader = b.sender
$$);

\set ECHO none
\i pg_regress/include/cleanup.sql
