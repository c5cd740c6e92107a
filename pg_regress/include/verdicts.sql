-- Judges whose output shows the true rows, and says in words what held. A test includes this file
-- after checks.sql. Estimates are shown only for a failure.
CREATE FUNCTION checks.verdict(bound float8, statement text, truth float8) RETURNS text LANGUAGE sql AS $$
    SELECT CASE WHEN checks.q_error(ours, truth) <= bound THEN format('within %s times', bound)
                ELSE format('FAILED: tkhist %s, stock %s', ours, checks.stock_estimate(statement)) END
    FROM checks.estimate(statement) ours
$$;

-- The q-error is at most the bound.
CREATE FUNCTION checks.near(bound float8, query text, lines text)
RETURNS TABLE (true_rows float8, verdict text, variant text) LANGUAGE sql AS $$
    SELECT truth, checks.verdict(bound, statement, truth), variant
    FROM checks.variants(query, lines), checks.true_rows(statement) truth
$$;

-- Two estimates differ by no more than rounding.
CREATE FUNCTION checks.change(before float8, after float8) RETURNS text LANGUAGE sql IMMUTABLE
RETURN CASE WHEN abs(after - before) <= 1 + before / 100 THEN 'unchanged'
            ELSE format('FAILED: from %s to %s', before, after) END;
