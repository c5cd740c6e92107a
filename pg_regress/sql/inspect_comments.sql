-- Every object of the extension has a comment, and so has every index of its tables.
WITH members AS (
    SELECT classid, objid FROM pg_depend
    WHERE deptype = 'e' AND refobjid = (SELECT oid FROM pg_extension WHERE extname = 'tkhist')
), objects AS (
    SELECT * FROM members
    -- Row types and their arrays come with their tables.
    WHERE NOT EXISTS (SELECT FROM pg_depend d WHERE (d.classid, d.objid, d.deptype) = (members.classid, members.objid, 'i'))
    UNION
    SELECT classid, indexrelid FROM members JOIN pg_index ON indrelid = objid AND classid = 'pg_class'::regclass
)
SELECT count(*) > 20 AS found_objects,
       string_agg(pg_describe_object(classid, objid, 0), ', ')
           FILTER (WHERE obj_description(objid, classid::regclass::name) IS NULL) AS without_comment
FROM objects;
