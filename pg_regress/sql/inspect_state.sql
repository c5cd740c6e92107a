CREATE SCHEMA shown;
SET search_path = shown, public;
SET datestyle = iso;

CREATE TABLE users (id int PRIMARY KEY, name text UNIQUE, joined date UNIQUE, secret text, UNIQUE (id, name));
CREATE TABLE posts (
    user_id int REFERENCES users, author text REFERENCES users (name), day date REFERENCES users (joined),
    topic text, score int, FOREIGN KEY (user_id, author) REFERENCES users (id, name));
INSERT INTO users SELECT i, 'u' || i, date '2020-01-01' + i, 's' || i FROM generate_series(1, 40) i;
INSERT INTO posts
SELECT u, 'u' || u, date '2020-01-01' + u, (ARRAY['cats', 'cats', 'dogs', NULL])[n % 4 + 1], u * 100 + n
FROM generate_series(1, 40) u, generate_series(1, 120 / u) n;
INSERT INTO posts (topic) SELECT 'dogs' FROM generate_series(1, 7);
ANALYZE users, posts;
SELECT tkhist_build('shown', method => 'paper', bins => 2, top_k => 2) IS NOT NULL AS built;

SELECT * FROM tkhist_histogram('posts', 'user_id');
SELECT * FROM tkhist_histogram('users', 'id');
SELECT * FROM tkhist_histogram('posts', 'day');
SELECT value, row_count FROM tkhist_histogram('posts', 'author') WHERE kind = 'key' ORDER BY 2 DESC LIMIT 1;
SELECT value, row_count FROM tkhist_histogram('posts', ARRAY['author', 'user_id'])
WHERE kind = 'key' ORDER BY 2 DESC LIMIT 1;
SELECT kind, value, row_count, bar FROM tkhist_histogram('posts', 'topic');
SELECT count(*) BETWEEN 10 AND 50 AS is_readable, abs(sum(row_count) - (SELECT count(*) FROM posts)) < 10 AS is_whole
FROM tkhist_histogram('posts', 'score');

SELECT table_name, columns, dense_rank() OVER (ORDER BY domain) AS domain, is_unique, bins, dominant_keys,
       largest_container, round(error_bound::numeric, 2) AS error_bound
FROM tkhist_keys WHERE table_name IN ('users', 'posts') ORDER BY 3, 1;

-- epsilon reaches its bound under both methods, which the builds without it miss.
CREATE VIEW bound AS SELECT max(error_bound) AS worst FROM tkhist_keys WHERE table_name = 'posts'::regclass;
SELECT worst > 0.3 AS misses FROM bound;
SELECT tkhist_build('shown', method => 'paper', bins => 2, epsilon => 0.3) IS NOT NULL AS built;
SELECT worst <= 0.3 AS reaches FROM bound;
SELECT tkhist_build('shown', bins => 2, top_k => 1) IS NOT NULL AS built;
SELECT worst > 0.3 AS misses FROM bound;
SELECT tkhist_build('shown', bins => 2, epsilon => 0.3) IS NOT NULL AS built;
SELECT worst <= 0.3 AS reaches FROM bound;

-- What is not there.
CREATE TABLE later (id int);
ALTER TABLE posts ADD COLUMN added int;
SELECT * FROM tkhist_histogram('later', 'id');
SELECT * FROM tkhist_histogram('posts', 'added');
SELECT * FROM tkhist_histogram('posts', 'missing');
SELECT * FROM tkhist_histogram('posts', ARRAY['topic', 'score']);
SELECT * FROM tkhist_histogram('posts', '{}'::text[]);
SELECT * FROM tkhist_histogram(0, 'id');

-- Only what the caller could select.
CREATE ROLE regress_reader;
GRANT USAGE ON SCHEMA shown TO regress_reader;
CREATE VIEW joined AS SELECT p.topic FROM users u JOIN posts p ON p.user_id = u.id;
CREATE VIEW by_secret AS SELECT id FROM users WHERE secret = 's2';
GRANT SELECT ON joined, by_secret TO regress_reader;
\set pair 'SELECT 1 FROM users u JOIN posts p ON p.user_id = u.id'
SET ROLE regress_reader;
SELECT * FROM tkhist_histogram('posts', 'user_id');
\set VERBOSITY terse
SELECT count(*) FROM tkhist_keys;
SELECT * FROM tkhist_explain(:'pair');
SELECT * FROM tkhist_explain(:'pair', true);
SELECT * FROM tkhist_dominant_paths(:'pair');
SELECT tkhist_reset_counters();
-- A view passes on its owner's right to the rows, but not to the stored values.
SELECT count(*) FROM tkhist_explain('SELECT * FROM joined');
SELECT * FROM tkhist_dominant_paths('SELECT * FROM joined');

-- One column. The bins' bounds come from users too, so they stay hidden.
RESET ROLE;
GRANT SELECT (user_id) ON posts TO regress_reader;
SET ROLE regress_reader;
SELECT table_name, columns FROM tkhist_keys;
SELECT kind, value, row_count FROM tkhist_histogram('posts', 'user_id') LIMIT 3;
SELECT * FROM tkhist_histogram('posts', 'topic');
SELECT * FROM tkhist_histogram('posts', ARRAY['user_id', 'author']);

RESET ROLE;
GRANT SELECT (id) ON users TO regress_reader;
SET ROLE regress_reader;
SELECT kind, value, row_count FROM tkhist_histogram('posts', 'user_id') LIMIT 3;
SELECT key, estimated_rows FROM tkhist_dominant_paths(:'pair', 2);
-- The shares would tell which key has this secret.
SELECT * FROM tkhist_dominant_paths('SELECT 1 FROM by_secret u JOIN posts p ON p.user_id = u.id');

RESET ROLE;
ALTER TABLE posts ENABLE ROW LEVEL SECURITY;
CREATE POLICY some_rows ON posts USING (user_id >= 40);
SET ROLE regress_reader;
SELECT table_name, columns FROM tkhist_keys;
SELECT * FROM tkhist_histogram('posts', 'user_id');
SELECT * FROM tkhist_dominant_paths(:'pair');
SELECT true_rows FROM tkhist_explain('SELECT user_id FROM posts', true);
RESET ROLE;
\set VERBOSITY default

-- A key that only another table of the domain holds is never shown.
CREATE TABLE few (user_id int REFERENCES users);
INSERT INTO few VALUES (7), (7), (9);
SELECT tkhist_build('shown') IS NOT NULL AS built;
SELECT value, row_count FROM tkhist_histogram('few', 'user_id') WHERE kind = 'key';
SELECT key, estimated_rows FROM tkhist_dominant_paths('SELECT 1 FROM few JOIN posts USING (user_id)');
SELECT tkhist_build('shown', method => 'paper') IS NOT NULL AS built;
SELECT value, row_count FROM tkhist_histogram('few', 'user_id') WHERE kind = 'key';
SELECT key, estimated_rows FROM tkhist_dominant_paths('SELECT 1 FROM few JOIN posts USING (user_id)');

SELECT tkhist_drop('shown') IS NOT NULL AS dropped;
SET client_min_messages = warning;
DROP SCHEMA shown CASCADE;
DROP ROLE regress_reader;
