-- Composite keys, columns in several keys, and self references.
\set ECHO none
\i pg_regress/include/checks.sql
\set ECHO all

-- Every key starts with the tenant, which is also a key by itself. The first tenant is by far the largest.
CREATE TABLE tenants (id int PRIMARY KEY, plan text);
INSERT INTO tenants SELECT i, CASE WHEN i <= 2 THEN 'large' ELSE 'small' END FROM generate_series(1, 40) i;
CREATE TABLE projects (tenant_id int REFERENCES tenants, id int, is_main boolean, PRIMARY KEY (tenant_id, id));
INSERT INTO projects SELECT t, i, i = 1 FROM generate_series(1, 40) t, generate_series(1, 10 + 400 / t) i;
CREATE TABLE members (tenant_id int REFERENCES tenants, name text, is_lead boolean, PRIMARY KEY (tenant_id, name));
INSERT INTO members SELECT t, 'm' || i, i = 1 FROM generate_series(1, 40) t, generate_series(1, 20) i;
CREATE TABLE tasks (
    tenant_id int REFERENCES tenants, project_id bigint, member varchar(9),
    FOREIGN KEY (tenant_id, project_id) REFERENCES projects,
    FOREIGN KEY (member, tenant_id) REFERENCES members (name, tenant_id));
INSERT INTO tasks
SELECT t, skewed(i, 2, 10 + 400 / t), 'm' || skewed(i, 3, 20) FROM generate_series(1, 12000) i, skewed(i, 1, 40) t;

CREATE TABLE staff (id int PRIMARY KEY, boss_id int REFERENCES staff, is_director boolean);
INSERT INTO staff SELECT i, CASE WHEN i > 1 THEN skewed(i, 4, i - 1) END, i <= 5 FROM generate_series(1, 3000) i;
CREATE TABLE authors (id int PRIMARY KEY, is_famous boolean);
INSERT INTO authors SELECT i, i <= 3 FROM generate_series(1, 3000) i;
CREATE TABLE letters (sender int REFERENCES staff REFERENCES authors, receiver int REFERENCES staff);
INSERT INTO letters SELECT skewed(i, 5, 3000), skewed(i, 6, 3000) FROM generate_series(1, 9000) i;
ANALYZE tenants, projects, members, tasks, staff, authors, letters;
CALL build();

CREATE VIEW project_tasks AS
SELECT k.*, p.is_main FROM tasks k JOIN projects p ON (p.tenant_id, p.id) = (k.tenant_id, k.project_id);
SELECT * FROM within(1.3, 'SELECT FROM project_tasks k %s', $$
    WHERE true
    WHERE is_main
    WHERE tenant_id = 1
    WHERE tenant_id = 1 AND is_main
    WHERE tenant_id = 7
    WHERE tenant_id IN (1, 2) AND is_main
    WHERE project_id = 1
    WHERE tenant_id = 1 AND project_id = 1
    JOIN tenants t ON t.id = k.tenant_id
    JOIN tenants t ON t.id = k.tenant_id WHERE t.plan = 'large'
    JOIN tenants t ON t.id = k.tenant_id WHERE t.plan = 'small' AND is_main
    JOIN tenants t ON t.id = k.tenant_id WHERE t.id = 1
    JOIN members m ON (m.tenant_id, m.name) = (k.tenant_id, k.member)
    JOIN members m ON (m.tenant_id, m.name) = (k.tenant_id, k.member) WHERE is_lead AND is_main
    JOIN members m ON (m.tenant_id, m.name) = (k.tenant_id, k.member) WHERE is_lead AND k.tenant_id = 1
    JOIN members m ON (m.tenant_id, m.name) = (k.tenant_id, k.member) JOIN tenants t ON t.id = m.tenant_id WHERE plan = 'large'
    JOIN members m ON m.tenant_id = k.tenant_id WHERE is_lead AND is_main
    LEFT JOIN members m ON (m.tenant_id, m.name) = (k.tenant_id, k.member) AND is_lead WHERE m.name IS NULL
$$);
SELECT * FROM within(1.3, 'SELECT FROM projects p %s', $$
    JOIN members m USING (tenant_id)
    LEFT JOIN tasks k ON (p.tenant_id, p.id) = (k.tenant_id, k.project_id) WHERE is_main
    LEFT JOIN tasks k ON (p.tenant_id, p.id) = (k.tenant_id, k.project_id) WHERE is_main AND p.tenant_id = 1
    LEFT JOIN tasks k ON (p.tenant_id, p.id) = (k.tenant_id, k.project_id) WHERE p.tenant_id = 1
    LEFT JOIN tasks k ON (p.tenant_id, p.id) = (k.tenant_id, k.project_id) WHERE p.tenant_id = 20
    WHERE tenant_id = 20 AND (tenant_id, id) IN (SELECT tenant_id, project_id FROM tasks)
    WHERE (tenant_id, id) IN (SELECT tenant_id, project_id FROM tasks)
    WHERE (tenant_id, id) IN (SELECT tenant_id, project_id FROM tasks) AND tenant_id = 2
    WHERE NOT EXISTS (SELECT FROM tasks k WHERE (p.tenant_id, p.id) = (k.tenant_id, k.project_id))
$$);
SELECT * FROM beats_stock(1.3, 'SELECT FROM %s', $$
    staff s JOIN staff b ON b.id = s.boss_id WHERE b.is_director
    staff s JOIN staff b ON b.id = s.boss_id JOIN staff c ON c.id = b.boss_id WHERE c.is_director
    letters JOIN staff s ON s.id = sender JOIN authors a ON a.id = sender WHERE is_famous
    letters JOIN staff s ON s.id = sender JOIN staff r ON r.id = receiver WHERE s.is_director AND r.is_director
    letters JOIN staff s ON s.id = sender AND s.id = receiver WHERE s.is_director
    letters WHERE sender = receiver
$$);

\set ECHO none
\i pg_regress/include/cleanup.sql
