-- A join through a cast, to a parent that is chosen by name.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/verdicts.sql
\set ECHO all

-- One queue has half of the tickets, and the others 40 or so each. Tickets hold its id in other types.
CREATE TABLE queues (id int PRIMARY KEY, name text UNIQUE);
INSERT INTO queues SELECT i, CASE i WHEN 212 THEN 'inbox' ELSE 'queue ' || i END FROM generate_series(1, 300) i;
CREATE TABLE tickets (id int PRIMARY KEY, as_text varchar(12), as_numeric numeric, fields jsonb);
INSERT INTO tickets
SELECT i, q, q, jsonb_build_object('queue', q)
FROM generate_series(1, 24000) i, LATERAL (SELECT CASE WHEN noise(i, 1) < 0.5 THEN 212 ELSE 1 + i % 300 END) _ (q);
VACUUM ANALYZE queues, tickets;
CALL build();

\set joins '\n t.as_text::int = q.id \n t.as_text = q.id::text \n t.as_numeric = q.id \n (t.fields ->> ''queue'')::int = q.id'
SELECT * FROM near(2, $$SELECT FROM tickets t JOIN queues q ON %s WHERE name = 'inbox'$$, :'joins');
SELECT * FROM near(3, $$SELECT FROM tickets t JOIN queues q ON %s WHERE name = 'queue 31'$$, :'joins');

-- With the join declared.
SELECT tkhist_add_join('tickets', 'as_text::int', 'queues', 'id');
CALL build();
SELECT * FROM near(2, 'SELECT FROM tickets t JOIN queues q ON t.as_text::int = q.id WHERE %s', $$
    name = 'inbox'
    name = 'queue 31'
    name <> 'inbox'
$$);

\set ECHO none
\i pg_regress/include/cleanup.sql
