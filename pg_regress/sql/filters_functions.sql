-- Users' functions on stored values: only when asked, never volatile ones, never a failure, never for long.
\set ECHO none
\i pg_regress/include/checks.sql
\i pg_regress/include/forum.sql
\set ECHO all

ALTER TABLE users ADD nick text;
UPDATE users SET nick = CASE WHEN is_staff THEN 'staff' ELSE id::text END;
VACUUM FULL ANALYZE users;
CALL build();
\set join 'SELECT FROM users u JOIN posts p ON p.user_id = u.id WHERE '

-- A temporary sequence counts calls: no rollback undoes it, and a read-only transaction may advance it.
CREATE TEMP SEQUENCE calls;
CREATE FUNCTION calls_to_plan(query text) RETURNS bigint LANGUAGE sql AS $$
    SELECT setval('calls', 1); SELECT estimate(query); SELECT last_value - 1 FROM calls
$$;
CREATE FUNCTION changing(n int) RETURNS boolean LANGUAGE plpgsql VOLATILE AS $$ BEGIN RETURN nextval('calls') > 0; END $$;
CREATE FUNCTION steady(n int) RETURNS boolean LANGUAGE plpgsql STABLE AS $$ BEGIN RETURN changing(n); END $$;
CREATE FUNCTION inlined(n int) RETURNS boolean LANGUAGE sql RETURN changing(n);
CREATE DOMAIN watched AS int CHECK (changing(VALUE));

-- By default none is run, by a probe either.
SELECT calls_to_plan(:'join' || variant) AS calls, variant FROM variants('%s', $$
    steady(score)
    steady(score + p.id)
    steady(score + karma)
    u.id < 5 AND steady(score)
$$);
SELECT reason FROM tkhist_explain('SELECT FROM posts WHERE steady(score)');

SET tkhist.user_functions = on;
SELECT calls_to_plan(statement) AS calls, variant FROM variants(:'join' || '%s', $$
    changing(karma)
    changing(1) OR is_staff
    NOT inlined(karma)
    steady(changing(karma)::int)
    karma::watched > 0
    ARRAY[karma]::watched[] IS NULL
    karma::text::watched > 0
    karma > nextval('calls')
    karma = ANY (ARRAY[1, changing(1)::int])
$$);
SELECT calls_to_plan('SELECT FROM users u LEFT JOIN posts p ON p.user_id = u.id AND changing(karma) WHERE changing(score)') AS calls;

-- Others run once for each distinct value, and not beyond the time limit.
SELECT calls_to_plan(:'join' || 'steady(score)') BETWEEN 100 AND 102 AS once_for_each;
SELECT calls_to_plan(:'join' || 'steady(score + p.id)') BETWEEN 1 AND 2048 AS is_bounded;
CREATE FUNCTION slow(n int) RETURNS boolean LANGUAGE plpgsql STABLE
AS $$ BEGIN PERFORM changing(n), pg_sleep(0.02); RETURN true; END $$;
CREATE FUNCTION slow_later(n int) RETURNS boolean LANGUAGE plpgsql STABLE
AS $$ BEGIN RETURN CASE WHEN currval('calls') > 32 THEN slow(n) ELSE changing(n) END; END $$;
SET tkhist.filter_time_limit = '50ms';
SELECT calls_to_plan(:'join' || 'slow(score) AND slow(karma) AND slow(score + p.id)') <= 3 AS is_bounded;
SELECT calls_to_plan(:'join' || 'slow_later(score)') <= 50 AS is_bounded;
SET tkhist.filter_time_limit = 0;
SELECT calls_to_plan(:'join' || 'steady(score)') AS calls;
SELECT ok FROM beats_stock(1.1, :'join' || 'karma >= 1000');
SET tkhist.filter_time_limit = '60s';

-- An error on a stored value that the query never meets.
CREATE FUNCTION picky(n int, code text) RETURNS boolean LANGUAGE plpgsql STABLE COST 1000
AS $$ BEGIN IF n < 1000 THEN RAISE USING ERRCODE = code; END IF; RETURN true; END $$;
CREATE FUNCTION endless(n int) RETURNS boolean LANGUAGE plpgsql STABLE COST 1000
AS $$ BEGIN RETURN n >= 1000 OR endless(n); END $$;
SET max_stack_depth = '200kB';
SELECT * FROM within(3.1, :'join' || '%s', $$
    is_staff AND 1000 / (karma / 1000) >= 0
    is_staff AND karma * 100000 / karma + 2147383647 + (1000 - karma) > 0
    NOT is_staff AND nick::int > 0
    is_staff AND picky(karma, 'P0001')
    is_staff AND picky(karma, 'XX000')
    is_staff AND picky(karma, 'ZZ123')
    is_staff AND endless(karma)
$$);
RESET max_stack_depth;

-- The transaction goes on, and keeps its work.
BEGIN;
INSERT INTO badges VALUES (1, 99);
SELECT count(*) FROM users WHERE is_staff AND picky(karma, '22012');
COMMIT;
SELECT count(*) FROM badges WHERE class = 99;

-- A timeout or a cancel still ends the statement.
\set VERBOSITY terse
CREATE FUNCTION asleep(n int) RETURNS boolean LANGUAGE plpgsql STABLE AS $$ BEGIN PERFORM pg_sleep(30); RETURN true; END $$;
SET statement_timeout = '100ms';
EXPLAIN SELECT FROM users WHERE asleep(karma);
RESET statement_timeout;
CREATE FUNCTION cancelling(n int) RETURNS boolean LANGUAGE plpgsql STABLE
AS $$ BEGIN RETURN pg_cancel_backend(pg_backend_pid()) AND asleep(n); END $$;
EXPLAIN SELECT FROM users WHERE cancelling(karma);
\set VERBOSITY default
SELECT ok FROM beats_stock(1.1, :'join' || 'karma + 0 >= 4000');

-- A call leaves no message and no row behind.
CREATE FUNCTION noisy(n int) RETURNS boolean LANGUAGE plpgsql STABLE AS $$ BEGIN RAISE WARNING 'called'; RETURN changing(n); END $$;
SELECT calls_to_plan(:'join' || 'noisy(score)') > 0 AS is_called;
CREATE FUNCTION note_call() RETURNS boolean LANGUAGE sql AS $$ INSERT INTO badges VALUES (1, 98) RETURNING true $$;
CREATE FUNCTION writing(n int) RETURNS boolean LANGUAGE plpgsql STABLE AS $$ BEGIN RETURN changing(n) AND note_call(); END $$;
SELECT calls_to_plan(:'join' || 'writing(score)') > 0 AS is_called;
SELECT count(*) FROM badges WHERE class = 98;

-- A function that reads a table would enter the planner again, so it keeps PostgreSQL's selectivity.
CREATE FUNCTION has_badge(n int) RETURNS boolean LANGUAGE plpgsql STABLE
AS $$ BEGIN RETURN EXISTS (SELECT FROM badges b JOIN users u ON u.id = b.user_id WHERE karma = n AND class + 0 = 1); END $$;
SELECT reason FROM tkhist_explain('SELECT FROM users WHERE has_badge(karma)');
SELECT ok FROM as_stock('SELECT FROM users WHERE has_badge(karma)');
SELECT ok FROM no_worse(:'join' || 'has_badge(karma) AND is_staff');

-- A look-up of a few rows does not pay for testing a costly filter.
SELECT calls_to_plan('SELECT FROM comments WHERE post_id = 7000 AND steady(score)') AS for_a_few,
       calls_to_plan('SELECT FROM comments WHERE steady(score)') > 0 AS for_all;

\set ECHO none
\i pg_regress/include/cleanup.sql
