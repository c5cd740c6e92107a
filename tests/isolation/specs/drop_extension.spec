# An uncommitted DROP EXTENSION does not hold up another session's queries.

setup
{
    CREATE TABLE parent (id int PRIMARY KEY);
    CREATE TABLE child (parent_id int REFERENCES parent);
    INSERT INTO parent VALUES (1), (2);
    INSERT INTO child VALUES (1), (1), (2);
}

teardown { DROP TABLE child, parent; }

session dropper
step drop { BEGIN; DROP EXTENSION tkhist; }
step undo { ROLLBACK; }

session reader
step query { SELECT count(*) FROM parent JOIN child ON parent_id = id; }

permutation drop query undo query
