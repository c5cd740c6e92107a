-- Keys that are expressions: declared, shown by a workload, or inferred.
\set ECHO none
\i pg_regress/include/checks.sql
\set ECHO all
SET tkhist.probe_pages = 0;

CREATE TABLE accounts (id int PRIMARY KEY, email varchar(40), site int, is_large boolean);
INSERT INTO accounts SELECT i, 'User' || i || '@X', i % 3, i <= 5 FROM generate_series(1, 2000) i;
-- One partition has its columns in another order. Some references are no numbers.
CREATE TABLE events (day int, sender text, ref text, site int, body jsonb) PARTITION BY LIST (day);
CREATE TABLE monday PARTITION OF events FOR VALUES IN (0);
CREATE TABLE tuesday (body jsonb, site int, ref text, sender text, day int);
ALTER TABLE events ATTACH PARTITION tuesday FOR VALUES IN (1);
INSERT INTO events
SELECT i % 2, 'USER' || a || '@x', CASE WHEN i % 100 = 0 THEN 'none' ELSE a::text END, a % 3, jsonb_build_object('account_id', a)
FROM generate_series(1, 9000) i, skewed(i, 1, 2000) a;
ANALYZE accounts, events;
CREATE FUNCTION tagged(int) RETURNS text LANGUAGE plpgsql IMMUTABLE AS $$ BEGIN RETURN 'USER' || $1 || '@x'; END $$;
CREATE VIEW listed AS SELECT * FROM tkhist_joins('test');

SELECT tkhist_add_join('events', 'lower(sender)', 'accounts', 'LOWER( accounts.email )');
SELECT tkhist_add_join('tuesday', ARRAY['site', $$(body ->> 'account_id')::int$$], 'accounts', '{site,id::bigint}');
SELECT tkhist_add_join('events', 'ref::int', 'accounts', 'id');
SELECT tkhist_add_join('events', 'sender', 'accounts', 'tagged(id)');
TABLE listed;
CALL build();
SELECT table_name, columns, domain FROM tkhist_keys;
SELECT * FROM beats_stock(1.3, 'SELECT FROM accounts a %s', $$
    JOIN events e ON lower(e.sender) = lower(a.email) WHERE is_large
    JOIN events e ON lower(e.sender) = lower(a.email) JOIN monday m ON lower(m.sender) = lower(a.email)
    JOIN tuesday e ON lower(e.sender) = lower(a.email) WHERE is_large
    LEFT JOIN events e ON lower(e.sender) = lower(a.email) WHERE is_large
    WHERE NOT EXISTS (SELECT FROM events e WHERE lower(e.sender) = lower(a.email))
    JOIN events e ON (e.site, (e.body ->> 'account_id')::int) = (a.site, a.id) WHERE is_large
    JOIN events e ON (e.site, (e.body ->> 'account_id')::int) = (a.site, a.id) WHERE is_large AND a.site = 1
    JOIN events e ON e.sender = tagged(a.id) WHERE is_large
    JOIN events e ON lower(e.sender) = lower(a.email) WHERE lower(a.email) = 'user1@x'
    JOIN (SELECT lower(sender) FROM events WHERE site < 9 OFFSET 0) e ON e.lower = lower(a.email) WHERE is_large
    JOIN (SELECT lower(sender) FROM events UNION ALL SELECT lower(sender) FROM monday) e ON e.lower = lower(a.email) WHERE is_large
    WHERE tagged(id) IN ('USER7@x', 'USER1234@x')
$$);
SELECT * FROM beats_stock(1.3, 'SELECT FROM events WHERE %s', $$
    (body ->> 'account_id')::int = 1
    (body ->> 'account_id')::int > 1000
$$);
-- Another expression on the same column is no key, and is run on the dictionaries.
SELECT * FROM beats_stock(1.3, 'SELECT FROM accounts a JOIN events e ON upper(e.sender) = upper(a.email)');
-- A row on which the expression fails has no key.
SELECT kind, value, row_count FROM tkhist_histogram('events', 'ref::integer') WHERE kind <> 'bin' LIMIT 2;
SELECT join_columns, key FROM tkhist_dominant_paths('SELECT FROM accounts a JOIN events e ON lower(sender) = lower(email)', 1);
SELECT * FROM tkhist_histogram('events', 'upper(sender)');

-- Tracking computes the keys, and fails no statement.
SELECT tkhist_track('test');
INSERT INTO events SELECT i % 2, 'user1999@X', 'none', 1, '{"account_id": "?"}' FROM generate_series(1, 500) i;
UPDATE events SET sender = 'User1999@x' WHERE lower(sender) = 'user2@x';
DELETE FROM events WHERE ref = 'none' AND site <> 1;
SELECT tkhist_sync('test') IS NOT NULL;
SELECT * FROM beats_stock(1.3, $$SELECT FROM events WHERE lower(sender) = 'user1999@x'$$);

-- The expression follows a column that is renamed, and goes with its column or function.
ALTER TABLE events RENAME sender TO author;
SELECT * FROM beats_stock(1.3, 'SELECT FROM events a JOIN events b ON lower(a.author) = lower(b.author)');
ALTER TABLE events DROP ref;
DROP FUNCTION tagged;
INSERT INTO accounts VALUES (0, 'nobody', 0, false);
INSERT INTO events VALUES (0, 'nobody', 0, '{}');
SELECT table_name, status FROM tkhist_status;
SELECT regexp_replace(tkhist_build('test'), '\d+ kB', 'some kB');
SELECT tkhist_remove_join('accounts', '{id,site}', 'events', ARRAY[$$(body->>'account_id')::integer$$, 'site']);
TABLE listed;

-- What cannot be a key.
CREATE DOMAIN checked AS int CHECK (VALUE > 0);
CREATE FUNCTION refusal(written text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    detail text;
BEGIN
    PERFORM tkhist_add_join('events', written, 'accounts', 'id');
    RETURN 'accepted';
EXCEPTION WHEN OTHERS THEN
    GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL;
    RETURN SQLSTATE || ' ' || coalesce(nullif(detail, ''), SQLERRM);
END $$;
SELECT tkhist_add_join('events', 'length(nope)', 'accounts', 'id');
SELECT variant, refusal(variant) FROM variants('', $$
    no such
    accounts.id
    nope(site)
    site + random()::int
    (SELECT site)
    sum(site)
    rank() OVER (ORDER BY site)
    generate_series(1, site)
    site + $1
    1 + 1
    site + NULL
    site; DROP TABLE accounts
    site + 1 FROM accounts
    site, day
    site::checked
    ('{1}'::checked[])[site]
    site + 'x'
    upper(author)
    site * 1.5::float8
$$);
SELECT tkhist_add_join('events', 'site::bit(8)', 'accounts', 'id::bit(8)');
SELECT tkhist_add_join('events', '{site+1,(site + 1)}', 'accounts', '{id,site}');

-- A workload shows expressions, also through subqueries, but keeps no string that may be data.
SELECT left_columns, right_columns FROM tkhist_joins('test', ARRAY[
    $$SELECT FROM events e JOIN accounts a ON a.id::text = e.body -> 'by' ->> 'id' AND a.site = e.site$$,
    $$SELECT FROM (SELECT upper(author) AS loud FROM tuesday) e WHERE split_part(loud, '@', 1) IN (SELECT email FROM accounts)$$,
    $$SELECT FROM events e JOIN accounts a ON md5(a.email || 'secret') = e.author$$,
    $$SELECT FROM events e JOIN accounts a ON a.id + $1 = e.day AND a.id + e.site = e.day AND a.id + random() = e.day$$])
WHERE origin = 'workload';

-- Indexes and statistics suggest expressions, and the values decide.
CREATE TABLE logins (email text, details jsonb);
INSERT INTO logins SELECT upper(email), jsonb_build_object('account_id', id, 'old_account_id', -id) FROM accounts;
CREATE INDEX ON logins (((details ->> 'account_id')::bigint), ((details ->> 'old_account_id')::bigint));
CREATE STATISTICS logins_email ON (md5(lower(email))) FROM logins;
CREATE TABLE contacts AS SELECT email::text FROM accounts;
CREATE UNIQUE INDEX ON contacts (md5(lower(email)));
SELECT * FROM listed WHERE origin = 'inferred';
-- They also complete an expression whose constants a workload does not tell.
SELECT left_columns, right_columns FROM tkhist_joins('test', ARRAY[
    'SELECT FROM logins l JOIN events e ON (l.details ->> $1)::bigint = e.day + 1'])
WHERE origin = 'workload';
DROP TABLE logins, contacts;

-- An expression runs as the table's owner, and only with functions that the owner can trust.
CREATE ROLE regress_keys_owner;
CREATE ROLE regress_keys_reader;
ALTER TABLE accounts OWNER TO regress_keys_owner;
CREATE FUNCTION whose(int) RETURNS text LANGUAGE plpgsql IMMUTABLE AS $$ BEGIN RETURN current_user; END $$;
ALTER FUNCTION whose OWNER TO regress_keys_reader;
SELECT tkhist_add_join('accounts', 'whose(id)', 'events', 'author');
ALTER FUNCTION whose OWNER TO regress_keys_owner;
SELECT tkhist_add_join('accounts', 'whose(id)', 'events', 'author');
SELECT tkhist_add_join('accounts', 'site::text || email', 'events', 'author');
CALL build();
SELECT value, row_count FROM tkhist_histogram('accounts', 'whose(id)') WHERE kind = 'key';

-- Each column that it reads guards its values.
GRANT SELECT (id, email) ON accounts TO regress_keys_reader;
SET ROLE regress_keys_reader;
SELECT columns FROM tkhist_keys;
SELECT count(*) > 0 FROM tkhist_histogram('accounts', 'lower(email)');
SELECT * FROM tkhist_histogram('accounts', 'site::text || email');
RESET ROLE;
SELECT tkhist_exclude_column('accounts', 'email');
CALL build();
SELECT columns FROM tkhist_keys WHERE table_name = 'accounts'::regclass;
SELECT * FROM tkhist_histogram('accounts', 'lower(email)');
SELECT tkhist_include_column('accounts', 'email');

\set ECHO none
\i pg_regress/include/cleanup.sql
DROP ROLE regress_keys_owner, regress_keys_reader;
