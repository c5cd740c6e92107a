# Builds and drops of one schema take turns at any isolation level, and the later one wins.

setup
{
    CREATE TABLE parent (id int PRIMARY KEY);
    CREATE TABLE child (parent_id int REFERENCES parent);
    INSERT INTO parent VALUES (1), (2);
    INSERT INTO child VALUES (1), (1), (2);
}

teardown
{
    DO $$BEGIN PERFORM tkhist_drop('public'); END$$;
    DROP TABLE child, parent;
}

session first
step build_1 { BEGIN; DO $$BEGIN PERFORM tkhist_build('public', bins => 1); END$$; }
step commit_1 { COMMIT; }
step rollback_1 { ROLLBACK; }

session second
step repeatable { SET default_transaction_isolation = 'repeatable read'; }
step serializable { SET default_transaction_isolation = 'serializable'; }
step build_2 { DO $$BEGIN PERFORM tkhist_build('public', bins => 2); END$$; }
step drop_2 { DO $$BEGIN PERFORM tkhist_drop('public'); END$$; }
step show
{
    SELECT (SELECT array_agg(bins) FROM tkhist_internal.stored_builds) AS bins,
           (SELECT count(*) FROM tkhist_internal.state WHERE kind = 6) AS layouts,
           (SELECT count(*) FROM tkhist_status WHERE status = 'ready') AS ready;
}
teardown { RESET default_transaction_isolation; }

permutation build_1 build_2 commit_1 show
permutation build_1 build_2 rollback_1 show
permutation repeatable build_1 build_2 commit_1 show
permutation serializable build_1 build_2 commit_1 show
permutation repeatable build_1 drop_2 commit_1 show
