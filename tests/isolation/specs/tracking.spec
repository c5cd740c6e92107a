# Writers wait neither for each other nor for a fold or a build, and each change counts once.

setup
{
    CREATE SCHEMA tracked;
    CREATE TABLE tracked.parent (id int PRIMARY KEY);
    CREATE TABLE tracked.child (parent_id int REFERENCES tracked.parent);
    INSERT INTO tracked.parent VALUES (1), (2);
    INSERT INTO tracked.child VALUES (1), (1), (2);
    DO $$ BEGIN PERFORM tkhist_build('tracked'), tkhist_track('tracked'); END $$;
}

teardown
{
    DO $$ BEGIN PERFORM tkhist_drop('tracked'); END $$;
    DROP TABLE tracked.child, tracked.parent;
    DROP SCHEMA tracked;
}

session first
step begin { BEGIN; }
step write { INSERT INTO tracked.child VALUES (1); }
step sync { DO $$ BEGIN PERFORM tkhist_sync('tracked'); END $$; }
step build { DO $$ BEGIN PERFORM tkhist_build('tracked'); END $$; }
step commit { COMMIT; }
step rollback { ROLLBACK; }
step count { SELECT row_count FROM tkhist_status WHERE table_name = 'tracked.child'::regclass; }

session second
step load { INSERT INTO tracked.child SELECT 1 FROM generate_series(1, 2000); }

permutation begin write load commit sync count
permutation write begin sync load commit sync count
permutation write begin build load commit sync count
permutation write begin build load rollback sync count
