-- Outer, semi and anti joins.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/forum.sql
\set ECHO all

CALL build();
SELECT * FROM beats_stock(1.3, 'SELECT FROM %s', $$
    users u LEFT JOIN posts p ON p.user_id = u.id WHERE u.is_staff
    posts p RIGHT JOIN users u ON p.user_id = u.id WHERE u.is_staff
    users u LEFT JOIN posts p ON p.user_id = u.id WHERE p.id IS NULL
    posts p WHERE p.user_id IN (SELECT id FROM users WHERE is_staff)
    posts p WHERE EXISTS (SELECT FROM badges b WHERE b.user_id = p.user_id AND b.class = 3)
    posts p WHERE NOT EXISTS (SELECT FROM users u WHERE u.id = p.user_id AND u.is_staff)
$$);

SELECT * FROM within(1.3, 'SELECT FROM users u %s', $$
    LEFT JOIN posts p ON p.user_id = u.id
    LEFT JOIN posts p ON p.user_id = u.id WHERE p.user_id IS NULL
    LEFT JOIN posts p ON p.user_id = u.id AND p.score < 20
    LEFT JOIN posts p ON p.user_id = u.id AND p.score < 20 WHERE p.id IS NULL
    LEFT JOIN posts p ON p.user_id = u.id AND u.country = 'us'
    LEFT JOIN posts p ON p.user_id = u.id AND u.is_staff
    LEFT JOIN posts p ON p.user_id = u.id AND NOT u.is_staff
    LEFT JOIN posts p ON p.user_id = u.id AND false
    LEFT JOIN posts p ON p.user_id = u.id WHERE p.score < 50 OR p.score IS NULL
    LEFT JOIN badges b ON b.user_id = u.id WHERE b.class = 1 OR b.class IS NULL
    LEFT JOIN badges b ON b.user_id = u.id WHERE coalesce(b.class, 0) = 0
    FULL JOIN posts p ON p.user_id = u.id
    FULL JOIN badges b ON b.user_id = u.id AND b.class = 1
    FULL JOIN posts p ON p.user_id = u.id WHERE u.id IS NULL
    FULL JOIN posts p ON p.user_id = u.id WHERE u.id IS NULL OR p.id IS NULL
    WHERE EXISTS (SELECT FROM posts p WHERE p.user_id = u.id)
    WHERE EXISTS (SELECT FROM posts p WHERE p.user_id = u.id AND p.score < 10)
    WHERE NOT EXISTS (SELECT FROM posts p WHERE p.user_id = u.id)
    WHERE NOT EXISTS (SELECT FROM posts p WHERE p.user_id = u.id AND u.country = 'de')
$$);

-- A cycle on the inner side thins out the matches, not the outer rows.
CREATE VIEW replies AS SELECT c.* FROM comments c JOIN posts p ON p.id = c.post_id AND p.user_id = c.user_id;
SELECT * FROM within(1.3, 'SELECT FROM users u %s', $$
    LEFT JOIN replies r ON r.user_id = u.id
    FULL JOIN replies r ON r.user_id = u.id
    WHERE NOT EXISTS (SELECT FROM replies r WHERE r.user_id = u.id)
$$);
SELECT ok FROM within(1.3, 'SELECT FROM replies r FULL JOIN users u ON r.user_id = u.id');

-- Also a cycle that no row closes.
CREATE TABLE flags (post_id int REFERENCES posts, user_id int REFERENCES users);
INSERT INTO flags SELECT id, 1 + user_id FROM posts WHERE id <= 50;
ANALYZE flags;
CALL build();
CREATE VIEW own_flags AS SELECT f.* FROM flags f JOIN posts p ON p.id = f.post_id AND p.user_id = f.user_id;
SELECT * FROM within(1.3, 'SELECT FROM %s', $$
    users u LEFT JOIN own_flags f ON f.user_id = u.id
    own_flags f FULL JOIN users u ON f.user_id = u.id
    users u WHERE NOT EXISTS (SELECT FROM own_flags f WHERE f.user_id = u.id)
$$);

-- Several of them, nested, and mixed with inner joins.
SELECT * FROM within(1.5, 'SELECT FROM users u %s', $$
    LEFT JOIN posts p ON p.user_id = u.id LEFT JOIN comments c ON c.post_id = p.id
    LEFT JOIN (posts p LEFT JOIN comments c ON c.post_id = p.id) ON p.user_id = u.id
    LEFT JOIN (posts p JOIN comments c ON c.post_id = p.id) ON p.user_id = u.id WHERE u.is_staff
    LEFT JOIN posts p ON p.user_id = u.id LEFT JOIN badges b ON b.user_id = u.id
    LEFT JOIN posts p ON p.user_id = u.id LEFT JOIN badges b ON b.user_id = p.user_id
    JOIN badges b ON b.user_id = u.id LEFT JOIN posts p ON p.user_id = u.id
    LEFT JOIN posts p ON p.user_id = u.id LEFT JOIN comments c ON c.post_id = p.id WHERE c.id IS NULL
    LEFT JOIN badges b ON b.user_id = u.id JOIN posts p ON p.user_id = u.id WHERE b.class IS NULL
    LEFT JOIN (SELECT user_id, 1 AS one FROM posts) p ON p.user_id = u.id WHERE p.one IS NULL
    FULL JOIN posts p ON p.user_id = u.id LEFT JOIN comments c ON c.post_id = p.id
    FULL JOIN badges b ON b.user_id = u.id FULL JOIN posts p ON p.user_id = u.id
    JOIN posts p ON p.user_id = u.id WHERE EXISTS (SELECT FROM badges b WHERE b.user_id = u.id)
    JOIN posts p ON p.user_id = u.id WHERE NOT EXISTS (SELECT FROM badges b WHERE b.user_id = u.id)
    JOIN posts p ON p.user_id = u.id WHERE u.is_staff AND p.id IN (SELECT post_id FROM comments)
    WHERE id IN (SELECT user_id FROM posts) AND id NOT IN (1, 2) AND id IN (SELECT user_id FROM badges)
    WHERE id IN (SELECT user_id FROM posts) AND NOT EXISTS (SELECT FROM badges b WHERE b.user_id = u.id)
    WHERE id IN (SELECT p.user_id FROM posts p JOIN badges b USING (user_id))
    WHERE id IN (SELECT p.user_id FROM posts p JOIN comments c ON c.post_id = p.id)
    WHERE id IN (SELECT user_id FROM posts WHERE id IN (SELECT post_id FROM comments))
$$);

\set ECHO none
\i pg_regress/include/cleanup.sql
