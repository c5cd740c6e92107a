-- The extension can be dropped without a trace and created again.
DROP EXTENSION tkhist;
SELECT count(*) AS schemas FROM pg_namespace WHERE nspname LIKE 'tkhist%';
CREATE EXTENSION tkhist;
SELECT count(*) AS schemas FROM pg_namespace WHERE nspname LIKE 'tkhist%';
