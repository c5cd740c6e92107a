# A build waits for no writer and holds up no reader or writer. The earlier state serves until it commits.

setup
{
    CREATE TABLE parent (id int PRIMARY KEY, is_busy bool);
    CREATE TABLE child (parent_id int REFERENCES parent);
    INSERT INTO parent SELECT i, i = 1 FROM generate_series(1, 100) i;
    INSERT INTO child SELECT CASE WHEN i <= 500 THEN 1 ELSE 2 + i % 99 END FROM generate_series(1, 1000) i;
    ANALYZE parent, child;
    CREATE FUNCTION estimate() RETURNS numeric LANGUAGE plpgsql AS $$
    DECLARE plan json;
    BEGIN
        EXPLAIN (FORMAT JSON) SELECT FROM parent JOIN child ON parent_id = id WHERE is_busy INTO plan;
        RETURN round((plan -> 0 -> 'Plan' ->> 'Plan Rows')::numeric, -2);
    END$$;
    DO $$BEGIN PERFORM tkhist_build('public'); END$$;
    UPDATE child SET parent_id = 2 WHERE ctid IN (SELECT ctid FROM child WHERE parent_id = 1 LIMIT 200);
    ANALYZE child;
}

teardown
{
    DO $$BEGIN PERFORM tkhist_drop('public'); END$$;
    DROP TABLE child, parent;
    DROP FUNCTION estimate;
}

session builder
step build { BEGIN; DO $$BEGIN PERFORM tkhist_build('public'); END$$; }
step drop { BEGIN; DO $$BEGIN PERFORM tkhist_drop('public'); END$$; }
step own_estimate { SELECT estimate(); }
step commit { COMMIT; }

session writer
step write { BEGIN; INSERT INTO child VALUES (3); UPDATE parent SET is_busy = false WHERE id = 3; }
step finish { COMMIT; }

session reader
step estimate { SELECT estimate(); }
step analyze { ANALYZE parent, child; }

permutation write build own_estimate estimate finish write finish analyze estimate commit estimate
permutation drop own_estimate estimate commit estimate
