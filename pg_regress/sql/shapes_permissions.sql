-- OR across outer joins and with sub-selects, as in permission checks.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/verdicts.sql
\set ECHO all

-- Reader 1 has been granted a fifth of the folders, and the others a few each. Few folders are public.
CREATE TABLE folders (id bigint PRIMARY KEY, owner int, is_public boolean);
INSERT INTO folders SELECT i, 1 + i % 700, i % 250 = 0 FROM generate_series(1, 5000) i;
CREATE TABLE grants (folder_id bigint REFERENCES folders, reader int, PRIMARY KEY (reader, folder_id));
INSERT INTO grants SELECT i * 5 - 1, 1 FROM generate_series(1, 1000) i;
INSERT INTO grants SELECT 1 + i * 13 % 5000, 2 + i / 30 FROM generate_series(0, 11999) i;
CREATE TABLE shares (folder_id bigint REFERENCES folders, team text, PRIMARY KEY (team, folder_id));
INSERT INTO shares SELECT 1 + i * 17 % 5000, 'team ' || i / 60 FROM generate_series(0, 2999) i;
CREATE TABLE files (id int PRIMARY KEY, folder_id bigint REFERENCES folders);
INSERT INTO files SELECT i, 1 + floor(5000 * noise(i, 1)) FROM generate_series(1, 25000) i;
CREATE INDEX ON files (folder_id);
VACUUM ANALYZE folders, grants, shares, files;
CALL build();

\set granted 'LEFT JOIN grants g ON g.folder_id = f.id AND reader'
\set shared 'LEFT JOIN shares s ON s.folder_id = f.id AND team = ''team 9'''
SELECT * FROM near(2, 'SELECT FROM folders f ' || :'shared' || :'granted' || ' = %s', $$
    77 WHERE is_public OR reader IS NOT NULL
    1 WHERE is_public OR reader IS NOT NULL
    77 WHERE reader IS NOT NULL OR team IS NOT NULL
    77 WHERE owner = 77 OR reader = 77 OR team = 'team 9'
    77 JOIN files x ON x.folder_id = f.id WHERE is_public OR reader IS NOT NULL OR team IS NOT NULL
$$);

SELECT * FROM near(2, 'SELECT FROM folders f %s', $$
    WHERE is_public OR id IN (SELECT folder_id FROM grants WHERE reader = 77)
    WHERE is_public OR id IN (SELECT folder_id FROM grants WHERE reader = 1)
    WHERE owner = 77 OR EXISTS (SELECT FROM grants WHERE folder_id = f.id AND reader = 77)
    WHERE id IN (SELECT folder_id FROM grants WHERE reader = 77) OR id IN (SELECT folder_id FROM shares WHERE team = 'team 9')
    JOIN files x ON x.folder_id = f.id WHERE is_public OR f.id IN (SELECT folder_id FROM grants WHERE reader = 77)
$$);

\set ECHO none
\i pg_regress/include/cleanup.sql
