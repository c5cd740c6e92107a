-- What makes up for a block sample: indexes, and the half that is held out.
\set ECHO none
\i pg_regress/include/checks.sql
\set ECHO all
SET tkhist.probe_pages = 0;

-- Each of 40 staff has 150 visits, which lie together. The other users have 5 each, and 9,000 have none.
CREATE TABLE users (id int PRIMARY KEY, name text UNIQUE, token uuid UNIQUE, is_staff bool, padding char(400));
INSERT INTO users
SELECT i, 'user ' || i, md5(i::text)::uuid, i % 275 = 0 AND i <= 11000, '' FROM generate_series(1, 20000) i;
CREATE TABLE visits (user_id int REFERENCES users, moderator int REFERENCES users, day int, padding char(400));
INSERT INTO visits
SELECT id, CASE WHEN (id + n) % 50 = 0 THEN id % 7 + 1 END, id / 10, ''
FROM users, generate_series(1, CASE WHEN is_staff THEN 150 ELSE 5 END) n WHERE id <= 11000 ORDER BY id;
CREATE TABLE mentions (name text REFERENCES users (name), token uuid REFERENCES users (token));
INSERT INTO mentions SELECT name, token FROM users, generate_series(1, 100) WHERE is_staff;
INSERT INTO mentions SELECT name, token FROM users WHERE id % 5 = 1;
CREATE INDEX ON visits (user_id);
CREATE INDEX ON visits (moderator);
VACUUM ANALYZE users, visits, mentions;

SELECT FROM tkhist_build('test', scan_percent => 20);
SELECT table_name, row_count NOT IN (8000, 20000, 60800) AS is_sampled FROM tkhist_status ORDER BY table_name::text;

-- A dominant key is counted exactly, and one that is mostly NULL throughout.
SELECT ok FROM within(1.3, 'SELECT FROM visits v JOIN users u ON u.id = v.user_id WHERE is_staff');
SELECT ok FROM within(1.02, 'SELECT FROM visits v JOIN visits w USING (moderator)');

-- The rows that dominant keys refer to are fetched, whatever the key's type.
SELECT ok FROM within(1.1, 'SELECT FROM mentions JOIN users USING (name) WHERE is_staff');
SELECT ok FROM within(1.1, 'SELECT FROM mentions JOIN users USING (token) WHERE is_staff');
SELECT ok FROM within(1.3, 'SELECT FROM users WHERE is_staff');

-- Keys that the sample did not show are allowed for.
SELECT ok FROM within(1.1, 'SELECT FROM visits v JOIN users u ON u.id = v.user_id');
SELECT ok FROM within(1.3, 'SELECT FROM visits GROUP BY user_id');
SELECT ok FROM within(1.3, 'SELECT FROM users u WHERE NOT EXISTS (SELECT FROM visits WHERE user_id = u.id)');

-- Dead rows are still in the index. A few of each key's are checked.
DELETE FROM visits WHERE moderator <= 3;
DELETE FROM visits v USING users u WHERE u.id = v.user_id AND is_staff AND id % 550 = 0;
SELECT FROM tkhist_build('test', scan_percent => 20);
SELECT ok FROM within(1.3, 'SELECT FROM visits v JOIN users u ON u.id = v.user_id WHERE is_staff');
SELECT ok FROM within(1.25, 'SELECT FROM visits v JOIN visits w USING (moderator)');

\set ECHO none
\i pg_regress/include/cleanup.sql
