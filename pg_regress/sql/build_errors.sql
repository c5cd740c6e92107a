-- What a build refuses, and how it says so.
\set ECHO none
\i pg_regress/include/checks.sql
\set ECHO all

SELECT tkhist_build('missing');
SELECT tkhist_drop('missing');
SELECT tkhist_build(NULL);
SELECT tkhist_build('test');
-- No join is needed.
CREATE TABLE alone (n int);
SELECT tkhist_build('test');
SELECT tkhist_drop('test');

CREATE TABLE parent (id int PRIMARY KEY);
CREATE TABLE child (parent_id int REFERENCES parent);
SELECT tkhist_build('test', method => 'magic');
SELECT tkhist_build('test', bins => 0);
SELECT tkhist_build('test', bins => 1001);
SELECT tkhist_build('test', top_k => -1);
SELECT tkhist_build('test', sample_rows => 99);
SELECT tkhist_build('test', categorical_threshold => 1001);
SELECT tkhist_build('test', epsilon => 0);
SELECT tkhist_build('test', epsilon => 0.1, top_k => 5);
SELECT tkhist_build('test', scan_percent => 'NaN');
SELECT tkhist_build('test', scan_percent => 100.5);
SELECT tkhist_build('test', categorical => '{parent.missing}');
\set VERBOSITY terse
BEGIN READ ONLY;
SELECT tkhist_build('test');
ROLLBACK;
BEGIN READ ONLY;
SELECT tkhist_drop('test');
ROLLBACK;
SELECT count(*) AS with_state FROM tkhist_status;

-- The ends of each range are allowed, on empty tables too.
SELECT tkhist_build('test', method, 1, 0, 100, 0) LIKE 'Built %' AS least,
       tkhist_build('test', method, 1000, 50000, NULL, 1000, NULL, 100) LIKE 'Built %' AS most
FROM unnest('{default, paper}'::text[]) method;

\set ECHO none
\i pg_regress/include/cleanup.sql
