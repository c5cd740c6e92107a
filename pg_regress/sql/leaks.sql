-- A function that is not leakproof sees only values that the user may read in full.
\set ECHO none
\i pg_regress/include/checks.sql
\set ECHO all

CREATE ROLE regress_reader;
CREATE TABLE wards (id int PRIMARY KEY);
INSERT INTO wards VALUES (1), (2);
CREATE TABLE patients (ward_id int REFERENCES wards, name text, illness text) PARTITION BY LIST (ward_id);
CREATE TABLE patients_1 PARTITION OF patients FOR VALUES IN (1);
CREATE TABLE patients_2 (illness text, name text, ward_id int);
ALTER TABLE patients ATTACH PARTITION patients_2 FOR VALUES IN (2);
INSERT INTO patients VALUES (1, 'ann', 'flu'), (2, 'bob', 'gout');
CREATE TABLE notes (ward_id int REFERENCES wards, name text, illness text);
INSERT INTO notes TABLE patients;
CREATE TABLE old_notes () INHERITS (notes);
INSERT INTO old_notes VALUES (1, 'cy', 'mumps');
CREATE TABLE bills (ward_id int REFERENCES wards, name text, illness text);
INSERT INTO bills TABLE patients;
CALL build();

-- The operator has no estimator, so PostgreSQL itself never runs it on statistics.
-- INFO is the one level that planning cannot keep from the client.
SET tkhist.user_functions = on;
CREATE FUNCTION report(a text, b text) RETURNS boolean LANGUAGE plpgsql STABLE STRICT
AS $$ BEGIN RAISE INFO 'saw %', a; RETURN true; END $$;
CREATE OPERATOR <<< (LEFTARG = text, RIGHTARG = text, FUNCTION = report);
CREATE PROCEDURE plan_as_reader(source text) LANGUAGE sql SET role = regress_reader
AS $$ SELECT plan('SELECT FROM ' || source) $$;

-- With the privilege, it does see them.
GRANT SELECT ON wards, bills TO regress_reader;
CALL plan_as_reader($$ bills WHERE illness <<< '' $$);

-- Without: planning comes before the check of privileges.
REVOKE SELECT ON bills FROM regress_reader;
\set VERBOSITY terse
CALL plan_as_reader($$ bills WHERE illness <<< '' $$);
GRANT SELECT (ward_id, name) ON bills TO regress_reader;
CALL plan_as_reader($$ bills WHERE name <<< '' $$);
CALL plan_as_reader($$ bills WHERE illness <<< '' $$);
CALL plan_as_reader($$ bills WHERE illness <<< name $$);
CALL plan_as_reader($$ bills WHERE name = 'ann' OR illness <<< ANY ('{a}') $$);
CALL plan_as_reader($$ bills b LEFT JOIN wards w ON w.id = b.ward_id AND illness <<< '' $$);

-- CASE and array casts pass a column to a function without naming it as an argument.
CREATE TYPE token AS ENUM ('a');
CREATE FUNCTION equals(a text, b token) RETURNS boolean LANGUAGE plpgsql STABLE STRICT AS $$ BEGIN RETURN a <<< ''; END $$;
CREATE OPERATOR = (LEFTARG = text, RIGHTARG = token, FUNCTION = equals);
CREATE FUNCTION to_token(a text) RETURNS token LANGUAGE plpgsql STABLE STRICT AS $$ BEGIN PERFORM a <<< ''; RETURN 'a'; END $$;
CREATE CAST (text AS token) WITH FUNCTION to_token;
CALL plan_as_reader($$ bills WHERE CASE name WHEN 'a'::token THEN true END $$);
CALL plan_as_reader($$ bills WHERE CASE WHEN ward_id = 1 THEN ARRAY[name] ELSE ARRAY[name] END::token[] IS NULL $$);
CALL plan_as_reader($$ bills WHERE CASE illness WHEN 'a'::token THEN true END $$);
CALL plan_as_reader($$ bills WHERE CASE WHEN ward_id = 1 THEN ARRAY[illness] ELSE ARRAY[illness] END::token[] IS NULL $$);

-- Views do not lend their owner's privileges.
CREATE VIEW plain AS SELECT * FROM bills WHERE ward_id = 1;
CREATE VIEW barrier WITH (security_barrier) AS SELECT * FROM bills WHERE ward_id = 1;
CREATE VIEW invoker WITH (security_invoker) AS SELECT * FROM bills;
GRANT SELECT, UPDATE ON plain, barrier, invoker TO regress_reader;
CALL plan_as_reader($$ plain WHERE illness <<< '' $$);
CALL plan_as_reader($$ barrier WHERE illness <<< '' $$);
CALL plan_as_reader($$ invoker WHERE illness <<< '' $$);
SET ROLE regress_reader;
SELECT FROM plan($$ UPDATE barrier SET name = '' WHERE illness <<< '' $$);
RESET ROLE;

-- Row-level security, also through a view whose owner is exempt from it.
GRANT SELECT ON bills TO regress_reader;
ALTER TABLE bills ENABLE ROW LEVEL SECURITY;
CREATE POLICY first_ward ON bills USING (ward_id = 1);
CALL plan_as_reader($$ bills WHERE illness <<< '' $$);
CALL plan_as_reader($$ plain WHERE illness <<< '' $$);
CALL plan_as_reader($$ bills b LEFT JOIN wards w ON w.id = b.ward_id AND illness <<< '' $$);
ALTER TABLE bills OWNER TO regress_reader;
ALTER TABLE bills FORCE ROW LEVEL SECURITY;
CALL plan_as_reader($$ bills WHERE illness <<< '' $$);
ALTER TABLE bills OWNER TO CURRENT_USER;

-- The state of a partition or child holds the values of the whole family.
GRANT SELECT ON patients_1, old_notes TO regress_reader;
CALL plan_as_reader($$ patients_1 WHERE illness <<< '' $$);
CALL plan_as_reader($$ old_notes WHERE illness <<< '' $$);
GRANT SELECT (name) ON patients TO regress_reader;
GRANT SELECT ON patients_2 TO regress_reader;
CALL plan_as_reader($$ patients_2 WHERE illness <<< '' $$);
GRANT SELECT ON patients TO regress_reader;
CALL plan_as_reader($$ patients WHERE illness <<< '' $$);
ALTER TABLE patients ENABLE ROW LEVEL SECURITY;
CREATE POLICY first_ward ON patients USING (ward_id = 1);
CALL plan_as_reader($$ patients WHERE illness <<< '' $$);
CALL plan_as_reader($$ patients_1 WHERE illness <<< '' $$);

-- No grant opens the state itself.
SET ROLE regress_reader;
SELECT count(*) FROM tkhist_internal.state;
SELECT count(*) FROM tkhist_internal.members;
RESET ROLE;
GRANT pg_read_all_data TO regress_reader;
ANALYZE tkhist_internal.state;
SET ROLE regress_reader;
SELECT DISTINCT data::text FROM tkhist_internal.state;
SELECT data::bytea FROM tkhist_internal.state;
SELECT most_common_vals, histogram_bounds FROM pg_stats WHERE (tablename, attname) = ('state', 'data');
RESET ROLE;
DROP OWNED BY regress_reader;
DROP ROLE regress_reader;

\set ECHO none
\i pg_regress/include/cleanup.sql
