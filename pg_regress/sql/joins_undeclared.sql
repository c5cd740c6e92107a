-- Joins as applications write them, on no key that the build knows.
\set ECHO none
\i pg_regress/include/checks.sql
\set ECHO all

CREATE TABLE members (id int PRIMARY KEY, email text, is_vip boolean, branch int);
INSERT INTO members SELECT i, 'M' || i || '@example.org', i <= 30, CASE WHEN i % 100 = 0 THEN i % 7 END FROM generate_series(1, 3000) i;
CREATE TABLE notices (id int PRIMARY KEY, member_id int REFERENCES members, address text, body jsonb, branch int,
                      about_type text, about_id int);
INSERT INTO notices
SELECT i, m.id, lower(email), jsonb_build_object('member', m.id), branch,
       CASE WHEN i <= 2500 THEN 'member' ELSE 'type ' || i % 3 END, CASE WHEN i <= 2500 THEN 1 + i % 30 ELSE i END
FROM generate_series(1, 24000) i JOIN members m ON m.id = CASE WHEN i % 2 = 0 THEN 1 + i / 2 % 30 ELSE 1 + i / 2 % 3000 END
ORDER BY 1;
CREATE TABLE fees (member_id int REFERENCES members, first_day int, last_day int, days int4range);
INSERT INTO fees SELECT m, d, d + 1, int4range(d, d + 2) FROM generate_series(1, 30) m, generate_series(0, 198, 2) d;
CREATE TABLE stays (member_id int REFERENCES members, day int);
INSERT INTO stays SELECT 1 + i % 30, 199 * noise(i, 1) FROM generate_series(1, 8000) i;
CREATE TABLE strikes (days int4range);
INSERT INTO strikes SELECT int4range(d, d + 30) FROM generate_series(0, 150, 3) d;
CREATE INDEX ON members (is_vip);
CREATE INDEX ON notices (member_id);
CREATE INDEX ON notices (address);
CREATE INDEX ON notices (((body ->> 'member')::int));
CREATE INDEX ON notices (about_type, about_id);
CREATE INDEX ON fees (member_id, first_day);
VACUUM ANALYZE members, notices, fees, stays, strikes;
CALL build();

SELECT * FROM beats_stock(2, 'SELECT FROM members m JOIN notices n ON %s', $$
    n.address = lower(m.email) WHERE is_vip
    (n.body ->> 'member')::int = m.id WHERE is_vip
    n.about_type = 'member' AND n.about_id = m.id WHERE is_vip
    n.member_id = m.id AND n.branch IS NOT DISTINCT FROM m.branch
$$);
SELECT * FROM beats_stock(2, 'SELECT FROM %s', $$
    stays s JOIN fees f ON f.member_id = s.member_id AND s.day BETWEEN first_day AND last_day
    fees f JOIN strikes s ON s.days && f.days
    notices n WHERE NOT EXISTS (SELECT FROM notices o WHERE o.member_id = n.member_id AND o.address <> n.address)
$$);

-- The samples show which values a filter leaves on each side, with no index and no probe.
CREATE TABLE guides (language text, level numeric, is_local boolean);
INSERT INTO guides SELECT 'l' || i % 50, i % 50 / 2.0, i % 50 < 2 FROM generate_series(1, 1000) i;
CREATE TABLE tourists (language varchar(8), level numeric(4, 2), season int);
INSERT INTO tourists SELECT 'l' || i % 50, i % 50 / 2.0, i % 50 / 5 FROM generate_series(1, 10000) i;
ANALYZE guides, tourists;
CALL build();
SET tkhist.probe_pages = 0;
SELECT * FROM beats_stock(1.3, 'SELECT FROM guides g JOIN tourists t ON %s', $$
    g.language = t.language WHERE is_local AND season = 0
    t.level = g.level WHERE is_local AND season < 2
    t.level = g.level AND t.language = g.language
$$);
SELECT * FROM beats_stock(1.3, $$
    SELECT FROM tourists JOIN (SELECT language, level FROM guides LIMIT 20) g USING (language, level)
$$);
SELECT * FROM no_worse('SELECT FROM guides g JOIN tourists t ON %s', $$
    g.language = t.language WHERE is_local AND season = 7
    g.language = t.language WHERE season = 7
$$);
RESET tkhist.probe_pages;

\set ECHO none
\i pg_regress/include/cleanup.sql
