-- A forum whose first users, the staff, write much of it, and whose first posts draw the comments.
-- No table has more rows than ANALYZE reads, so PostgreSQL's own estimates do not vary.
CREATE TABLE users (id int PRIMARY KEY, is_staff boolean, country text, karma int);
INSERT INTO users
SELECT i, i <= 20, (ARRAY['de', 'fr', 'jp', 'us'])[1 + i % 4], 20000 / i FROM generate_series(1, 2000) i;

CREATE TABLE posts (id int PRIMARY KEY, user_id int REFERENCES users, is_pinned boolean, score int);
INSERT INTO posts
SELECT i, CASE WHEN i % 20 > 0 THEN skewed(i, 1, 1500) END, i <= 80, 100 * noise(i, 2) FROM generate_series(1, 8000) i;

CREATE TABLE comments (id int PRIMARY KEY, post_id int, user_id int, score int);
INSERT INTO comments
SELECT i, skewed(i, 3, 8000), skewed(i, 4, 2000), 100 * noise(i, 5) FROM generate_series(1, 16000) i;
ALTER TABLE comments ADD FOREIGN KEY (post_id) REFERENCES posts NOT VALID, ADD FOREIGN KEY (user_id) REFERENCES users;

CREATE TABLE badges (user_id int REFERENCES users, class int);
INSERT INTO badges
SELECT u, CASE WHEN u <= 20 THEN 1 ELSE 2 + i % 2 END
FROM generate_series(1, 600) i, LATERAL (SELECT 1 + floor(1000 * noise(i, 6) ^ 2)::int) owner (u);

CREATE INDEX ON posts (user_id);
CREATE INDEX ON comments (post_id);
CREATE INDEX ON comments (user_id);
ANALYZE users, posts, comments, badges;
