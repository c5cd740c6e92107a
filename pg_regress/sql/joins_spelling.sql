-- An estimate depends neither on the names of columns nor on the order of the tables.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/verdicts.sql
\set ECHO all

-- A patient's visits are all at the patient's clinic. The first patients have most of them.
CREATE TABLE clinics (id smallint PRIMARY KEY, region text);
INSERT INTO clinics SELECT i, CASE WHEN i <= 4 THEN 'coast' ELSE 'inland' END FROM generate_series(1, 40) i;
CREATE TABLE patients (id bigint PRIMARY KEY, tenant_id smallint REFERENCES clinics, is_chronic boolean);
INSERT INTO patients SELECT i, 1 + i % 40, i <= 80 FROM generate_series(1, 8000) i;
CREATE TABLE visits (id int PRIMARY KEY, patient_id bigint REFERENCES patients, tenant_id smallint REFERENCES clinics);
INSERT INTO visits SELECT i, p, 1 + p % 40 FROM generate_series(1, 28000) i, skewed(i, 1, 8000) p;
CREATE TABLE allergies (patient_id bigint REFERENCES patients, grade int);
INSERT INTO allergies SELECT skewed(i, 2, 8000), i % 5 FROM generate_series(1, 900) i;
ANALYZE clinics, patients, visits, allergies;
CALL build();

-- Each %1$s is the patient's tenant column, and each %2$s the visit's.
CREATE TABLE checks.filters AS
SELECT variant AS filter, 'SELECT FROM patients p JOIN visits v ON v.patient_id = p.id WHERE ' || variant AS query
FROM variants('', $$
    p.%1$s = 17 AND v.%2$s = 17
    p.%1$s = v.%2$s
    p.%1$s = v.%2$s AND p.%1$s = 23
    p.%1$s = v.%2$s AND is_chronic
$$);
CREATE TABLE checks.before AS SELECT *, estimate(format(query, 'tenant_id', 'tenant_id')) AS rows FROM filters;
CREATE FUNCTION checks.renamed(of_patients text, of_visits text)
RETURNS TABLE (true_rows float8, verdict text, estimate text, filter text) LANGUAGE sql AS $$
    SELECT truth, verdict(2, statement, truth), change(rows, estimate(statement)), format(filter, of_patients, of_visits)
    FROM before, format(query, of_patients, of_visits) statement, true_rows(statement) truth
$$;
ALTER TABLE visits RENAME tenant_id TO seen_at;
SELECT * FROM renamed('tenant_id', 'seen_at');
ALTER TABLE patients RENAME tenant_id TO home;
CALL build();
SELECT * FROM renamed('home', 'seen_at');

-- Every order of the tables, which the planner must follow. The worst estimate is judged.
SET join_collapse_limit = 1;
CREATE FUNCTION checks.in_every_order(tables text[], conditions text)
RETURNS TABLE (orders bigint, true_rows float8, verdict text, estimate text) LANGUAGE sql AS $$
    WITH RECURSIVE orders (chosen) AS (
        SELECT '{}'::text[] UNION ALL SELECT chosen || next FROM orders, unnest(tables) next WHERE next <> ALL (chosen)
    ), queries AS (
        SELECT query, estimate(query) AS rows
        FROM orders, format('SELECT FROM %s WHERE %s', array_to_string(chosen, ' CROSS JOIN '), conditions) query
        WHERE cardinality(chosen) = cardinality(tables)
    )
    SELECT count(*), truth, verdict(2, (array_agg(query ORDER BY q_error(rows, truth) DESC))[1], truth),
           change(min(rows), max(rows))
    FROM queries, true_rows(format('SELECT FROM %s WHERE %s', array_to_string(tables, ', '), conditions)) truth
    GROUP BY truth
$$;
SELECT judged.*, variant FROM variants('v.patient_id = p.id AND p.home = c.id AND %s', $$
    region = 'coast'
    is_chronic AND region = 'inland'
    v.seen_at = c.id AND region = 'coast'
$$), in_every_order('{clinics c, patients p, visits v}', statement) judged;
SELECT judged.*, variant FROM variants('v.patient_id = p.id AND a.patient_id = p.id AND p.home = c.id AND %s', $$
    grade = 2
    grade = 2 AND region = 'inland'
    NOT is_chronic AND region = 'coast'
$$), in_every_order('{clinics c, patients p, visits v, allergies a}', statement) judged;

\set ECHO none
\i pg_regress/include/cleanup.sql
