-- Where a sample says little, estimates are no worse than PostgreSQL's own.
\set ECHO none
\i pg_regress/include/checks.sql
\set ECHO all

CREATE TABLE groups (id int PRIMARY KEY);
INSERT INTO groups SELECT generate_series(1, 3000);
CREATE TABLE people (
    id int PRIMARY KEY, group_id int REFERENCES groups, email text UNIQUE, phone text, kind text, born timestamp,
    a int, b int, UNIQUE (a, b));
INSERT INTO people
SELECT i, skewed(i, 1, 3000), 'p' || i || '@example.org', (i / 2 * 7)::text,
       CASE WHEN i % 5000 = 0 THEN 'rare' WHEN i % 500 = 1 THEN 'scarce' ELSE 'kind ' || i % 3 END,
       timestamp '2000-01-01' + i * interval '1 hour', i / 100, i % 100
FROM generate_series(1, 25000) i;
CREATE TABLE empty (group_id int REFERENCES groups, note text);
CREATE TABLE blank (group_id int REFERENCES groups, note text);
INSERT INTO blank SELECT NULL, NULL FROM generate_series(1, 500);
ANALYZE groups, people, empty, blank;
SELECT FROM tkhist_build('test', sample_rows => 2000);

SELECT $$
    p.id = 777
    p.id = -1
    p.id IN (5, 50, 500, 5000)
    p.id BETWEEN 1000 AND 1009
    p.id > 24990
    p.id < 10
    email = 'p777@example.org'
    email IN ('p1@example.org', 'p2@example.org', 'nobody')
    email LIKE 'p1234%'
    phone = '700'
    phone = 'unseen'
    phone = '700' OR email = 'p9@example.org'
    kind = 'rare'
    kind = 'scarce'
    kind = 'unseen'
    kind IS NULL
    born = '2000-02-01'
    born BETWEEN '2001-01-01' AND '2001-01-02'
    born > '2030-01-01'
    a = 7 AND b = 7
    group_id = 1
    group_id = 2500
    group_id = 99999
$$ AS filters \gset
SELECT alone.ok AS alone, joined.ok AS joined, variant
FROM no_worse('SELECT FROM people p WHERE %s', :'filters') WITH ORDINALITY alone
JOIN no_worse('SELECT FROM people p JOIN groups g ON g.id = group_id WHERE %s', :'filters') joined USING (variant)
ORDER BY ordinality;

-- A unique key gives at most one row.
SELECT max(estimate(format('SELECT FROM people p JOIN groups g ON g.id = group_id WHERE p.id = %s', i))) AS by_id,
       max(estimate(format('SELECT FROM people WHERE email = ''p%s@example.org''', i))) AS by_email
FROM generate_series(1, 25000, 499) i;

-- Empty tables and columns that are all NULL.
SELECT * FROM no_worse('SELECT FROM groups g %s', $$
    JOIN empty e ON e.group_id = g.id
    LEFT JOIN empty e ON e.group_id = g.id AND e.note LIKE 'a%'
    JOIN blank b ON b.group_id = g.id
    FULL JOIN blank b ON b.group_id = g.id
    RIGHT JOIN blank b ON b.group_id = g.id WHERE b.note IS NULL
    WHERE NOT EXISTS (SELECT FROM blank b WHERE b.group_id = g.id AND b.note > 'a')
$$);

\set ECHO none
\i pg_regress/include/cleanup.sql
