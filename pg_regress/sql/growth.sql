-- Rows that arrive after the build.
\set ECHO none
\i pg_regress/include/checks.sql
\set ECHO all

CREATE TABLE tenants (id int PRIMARY KEY, is_large boolean);
INSERT INTO tenants SELECT i, i <= 3 FROM generate_series(1, 300) i;
CREATE TABLE events (id int PRIMARY KEY, tenant_id int, day date, kind text);
INSERT INTO events
SELECT i, skewed(i, 1, 300), date '2024-01-01' + i / 100, 'k' || i % 4 FROM generate_series(1, 12000) i;
ALTER TABLE events ADD FOREIGN KEY (tenant_id) REFERENCES tenants;
ANALYZE tenants, events;
CALL build();

-- More of the same, before any ANALYZE.
INSERT INTO events
SELECT i, skewed(i, 1, 300), date '2024-01-01' + i / 100, 'k' || i % 4 FROM generate_series(12001, 18000) i;
SELECT * FROM within(1.2, 'SELECT FROM events e JOIN tenants t ON t.id = e.tenant_id WHERE %s', $$
    true
    is_large
    is_large AND kind = 'k1'
    t.id = 1
$$);

-- A new tenant, new dates and a new kind.
INSERT INTO tenants VALUES (301, true);
INSERT INTO events SELECT i, 301, date '2024-01-01' + i / 100, 'new' FROM generate_series(18001, 21000) i;
ANALYZE tenants, events;
SELECT $$
    day > '2024-06-01'
    day = '2024-07-10'
    day < '2024-02-01'
    day BETWEEN '2024-04-01' AND '2024-06-01'
    day > '2024-06-01' OR kind = 'k1'
    e.id > 15000
    e.id = 20000
    tenant_id = 301
    tenant_id IN (1, 301)
    tenant_id = 1
    kind = 'new'
    kind LIKE 'n%'
    kind = 'k1'
    kind <> 'new'
$$ AS filters \gset
SELECT alone.ok AS alone, joined.ok AS joined, variant
FROM no_worse('SELECT FROM events e WHERE %s', :'filters') WITH ORDINALITY alone
JOIN no_worse('SELECT FROM events e JOIN tenants t ON t.id = e.tenant_id WHERE %s', :'filters') joined USING (variant)
ORDER BY ordinality;

\set ECHO none
\i pg_regress/include/cleanup.sql
