-- Declared joins, removed joins and excluded columns.
CREATE SCHEMA jd;
SET search_path = jd, public;
CREATE TABLE a (id int PRIMARY KEY, x text, y date, doc json);
CREATE TABLE b (junk int, ref bigint, fk int REFERENCES a, "X" varchar, y date, doc json);
CREATE VIEW listed AS SELECT * FROM tkhist_joins('jd');

SELECT tkhist_add_join('a', 'id', 'b', 'ref');
SELECT tkhist_add_join('b', ARRAY['y', 'X'], 'a', ARRAY['y', 'x']);
SELECT tkhist_add_join('a', '{x,y}', 'b', '{X,y}');
SELECT tkhist_remove_join('a', 'id', 'b', 'fk');
TABLE listed;

SELECT tkhist_add_join('a', 'nope', 'b', 'ref');
SELECT tkhist_add_join('a', 'x', 'b', 'ref');
SELECT tkhist_add_join('a', 'doc', 'b', 'doc');
SELECT tkhist_add_join('a', '{x,y}', 'b', '{y}');
SELECT tkhist_add_join('a', '{y,y}', 'b', '{y,y}');
SELECT tkhist_add_join('a', '{1,2,3,4,5,6,7,8,9}', 'b', '{}');
SELECT tkhist_add_join('a', NULL, 'b', 'ref');
SELECT tkhist_add_join('listed', 'origin', 'a', 'x');
SELECT tkhist_exclude_column('a', 'ctid');

-- Only owners choose, and see only their own joins.
CREATE ROLE regress_tkhist_joins;
GRANT USAGE ON SCHEMA jd TO regress_tkhist_joins;
ALTER TABLE b OWNER TO regress_tkhist_joins;
SET ROLE regress_tkhist_joins;
SELECT tkhist_remove_join('b', 'ref', 'a', 'id');
SELECT tkhist_exclude_column('a', 'x');
DELETE FROM tkhist_internal.choice;
SELECT tkhist_add_join('b', 'junk', 'b', 'junk');
SELECT * FROM tkhist_joins('jd');
RESET ROLE;

-- Choices follow renames, and go with a dropped column.
SELECT tkhist_exclude_column('a', 'x');
ALTER TABLE a RENAME x TO secret;
ALTER TABLE a RENAME TO c;
ALTER TABLE b DROP junk;
TABLE listed;
SELECT tkhist_include_column('c', 'secret');
SELECT tkhist_include_column('c', 'secret');
TABLE listed;

-- After a restore the OIDs differ, so names count. An exclusion whose name is gone covers its table.
ALTER TABLE c RENAME doc TO document;
INSERT INTO tkhist_internal.choice VALUES (gen_random_uuid(), 'excluded', '{1}', '{jd.c}', '{doc}', '{0}', '{9}', 0);
TABLE listed;
SELECT tkhist_include_column('c', 'doc');
TABLE listed;

SET client_min_messages = warning;
DROP SCHEMA jd CASCADE;
SELECT tkhist_internal.reconcile();
DROP ROLE regress_tkhist_joins;
