-- Removes what checks.sql and the test made.
RESET ROLE;
SET client_min_messages = warning;
DO $$ BEGIN PERFORM tkhist_drop('test'); END $$;
DROP SCHEMA test, checks CASCADE;
RESET client_min_messages;
