//! How query levels nest, and where the rows of a relation that is no table come from.

use super::expression::Expression;
use super::query::{Rel, Root};
use crate::pg::nodes::{list, node};
use pgrx::pg_sys::{self, RTEKind};

/// What a base relation scans.
pub enum Input<'p> {
    Table,
    /// A subquery or CTE that was planned on its own.
    Level(Root<'p>),
    /// The branches of a UNION ALL.
    Branches,
    /// The rows of the last step of a recursive CTE.
    WorkTable,
    Values(Vec<Vec<Expression<'p>>>),
    /// The elements of an array.
    Unnest(Expression<'p>),
    /// The whole numbers from one to the other.
    Series([Expression<'p>; 2]),
    Unknown,
}

impl<'p> Root<'p> {
    pub fn parent(self) -> Option<Self> {
        let parent = self.info().parent_root;
        // SAFETY: a level is planned within its parent.
        (!parent.is_null()).then(|| unsafe { Self::new(parent) })
    }

    /// This level, and those around it from the nearest.
    pub fn outward(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), |level| level.parent())
    }

    /// Whether this level is a sub-select in an expression. Those are planned after their parent's
    /// CTEs, and before it has relations.
    pub fn is_sublink(self) -> bool {
        self.parent().is_some_and(|parent| {
            // SAFETY: both are valid lists.
            let [planned, all] =
                [parent.info().cte_plan_ids, parent.query().cteList].map(|all| unsafe { list::cells(all) }.len());
            !parent.has_rels() && planned >= all
        })
    }

    /// Nothing is told of what lies behind a security barrier, or depends on another relation's row.
    pub fn input(self, rel: Rel) -> Input<'p> {
        let entry = self.entry_info(rel);
        if entry.rtekind == RTEKind::RTE_RELATION {
            return Input::Table;
        }
        // SAFETY: each field is read for the kind of entry that has it, as the list that it is.
        unsafe {
            match entry.rtekind {
                _ if entry.security_barrier || !rel.info().lateral_relids.is_null() => Input::Unknown,
                RTEKind::RTE_SUBQUERY if entry.inh => Input::Branches,
                RTEKind::RTE_SUBQUERY if !rel.info().subroot.is_null() => Input::Level(Self::new(rel.info().subroot)),
                RTEKind::RTE_CTE if entry.self_reference => Input::WorkTable,
                RTEKind::RTE_CTE => self.cte(entry).map_or(Input::Unknown, Input::Level),
                RTEKind::RTE_VALUES => {
                    let row = |row: *mut pg_sys::List| {
                        list::pointers::<pg_sys::Node>(row).map(|e| Expression::new(e)).collect()
                    };
                    Input::Values(list::pointers(entry.values_lists).map(row).collect())
                }
                RTEKind::RTE_FUNCTION => match list::cells(entry.functions) {
                    [only] if (*only.ptr_value.cast::<pg_sys::RangeTblFunction>()).funccolcount == 1 => {
                        Expression::new((*only.ptr_value.cast::<pg_sys::RangeTblFunction>()).funcexpr).as_input()
                    }
                    _ => Input::Unknown,
                },
                _ => Input::Unknown,
            }
        }
    }

    pub fn is_cte(self, rel: Rel) -> bool {
        self.entry_info(rel).rtekind == RTEKind::RTE_CTE
    }

    fn cte(self, entry: &pg_sys::RangeTblEntry) -> Option<Self> {
        let owner = self.outward().nth(entry.ctelevelsup as usize)?;
        // SAFETY: a list of CTEs, which have names, and a list of integers.
        unsafe {
            let name = |name| std::ffi::CStr::from_ptr(name);
            let mut ctes = list::refs::<pg_sys::CommonTableExpr>(owner.query().cteList);
            let position = ctes.position(|cte| name(cte.ctename) == name(entry.ctename))?;
            self.subplan_level(list::cells(owner.info().cte_plan_ids).get(position)?.int_value)
        }
    }

    fn subplan_level(self, plan_id: i32) -> Option<Self> {
        // SAFETY: a list of levels, or nulls.
        unsafe {
            let level = list::pointers::<pg_sys::PlannerInfo>((*self.info().glob).subroots)
                .nth(usize::try_from(plan_id - 1).ok()?)?;
            (!level.is_null()).then(|| Self::new(level))
        }
    }

    /// The scalar sub-select that an operand stands for, if that runs once for the statement.
    pub fn scalar_sub_select(self, operand: Expression) -> Option<Self> {
        // SAFETY: a valid node, and lists of subplans and of integers.
        unsafe {
            let parameter = list::cast::<pg_sys::Param>(node::unwrapped(operand.bare()))?;
            if parameter.paramkind != pg_sys::ParamKind::PARAM_EXEC {
                return None;
            }
            let mut plans = self.outward().flat_map(|level| list::refs::<pg_sys::SubPlan>(level.info().init_plans));
            let plan =
                plans.find(|plan| list::cells(plan.setParam).iter().any(|id| id.int_value == parameter.paramid))?;
            (plan.subLinkType == pg_sys::SubLinkType::EXPR_SUBLINK).then(|| self.subplan_level(plan.plan_id))?
        }
    }

    /// For `IN` with a sub-select of one column that is the same for all rows: what is tested, and the sub-select.
    pub fn membership(self, condition: Expression<'p>) -> Option<(Expression<'p>, Self)> {
        // SAFETY: valid nodes. Of the two plans of an EXISTS, the last is an IN.
        unsafe {
            let plans = list::cast::<pg_sys::AlternativeSubPlan>(condition.bare()).map(|both| both.subplans);
            let plan = plans.map_or(Some(condition.bare()), |plans| list::pointers(plans).last())?;
            let plan = list::cast::<pg_sys::SubPlan>(plan)?;
            if plan.subLinkType != pg_sys::SubLinkType::ANY_SUBLINK || !plan.parParam.is_null() {
                return None;
            }
            let [tested, listed] = Expression::new(plan.testexpr).equated()?;
            list::cast::<pg_sys::Param>(node::unwrapped(listed.bare()))?;
            Some((tested, self.subplan_level(plan.plan_id)?))
        }
    }

    /// Whether it has neither FROM nor WHERE.
    pub fn reads_nothing(self) -> bool {
        let query = self.query();
        // SAFETY: a list of range table entries, and a query has a join tree.
        unsafe {
            list::refs::<pg_sys::RangeTblEntry>(query.rtable).all(|entry| entry.rtekind == RTEKind::RTE_RESULT)
                && (*query.jointree).quals.is_null()
        }
    }

    /// Whether all that the expression needs but columns is known while planning.
    pub fn has_values(self, expression: Expression) -> bool {
        use pg_sys::NodeTag::*;
        // SAFETY: valid nodes.
        unsafe {
            let is_bound = !(*self.info().glob).boundParams.is_null();
            let mut is_unknown = |found: &pg_sys::Node| match list::cast::<pg_sys::Param>(found) {
                Some(parameter) => !is_bound || parameter.paramkind != pg_sys::ParamKind::PARAM_EXTERN,
                None => matches!(
                    found.type_,
                    T_PlaceHolderVar | T_CurrentOfExpr | T_CoerceToDomain | T_Aggref | T_WindowFunc | T_GroupingFunc
                ),
            };
            !node::any(expression.bare(), &mut is_unknown)
        }
    }

    /// For a recursive CTE: the level of its step, and whether it keeps duplicates.
    pub fn recursion(self) -> Option<(Self, bool)> {
        if !self.info().hasRecursion {
            return None;
        }
        // SAFETY: a recursive level has a set operation.
        let union = unsafe { list::cast::<pg_sys::SetOperationStmt>(self.query().setOperations) }?;
        let [_, step] = self.set_operands()[..] else { return None };
        Some((step, union.all))
    }

    /// For the step of a recursive CTE, while it is planned: the level of the first rows, and the work table.
    pub fn start_of_recursion(self) -> Option<(Self, Rel<'p>)> {
        let union = self.parent().filter(|parent| parent.info().hasRecursion)?;
        let work_table = self.base_rels().find(|&rel| matches!(self.input(rel), Input::WorkTable))?;
        // SAFETY: a recursive level has a set operation, whose operands are nodes.
        let is_one_query = |operand: *mut pg_sys::Node| unsafe { (*operand).type_ } == pg_sys::NodeTag::T_RangeTblRef;
        // SAFETY: as above.
        let operation = unsafe { list::cast::<pg_sys::SetOperationStmt>(union.query().setOperations) }?;
        let [start] = union.set_operands()[..] else { return None };
        (is_one_query(operation.larg) && is_one_query(operation.rarg)).then_some((start, work_table))
    }

    /// Whether the statement has a parameter without a value, anywhere: its plan is then generic.
    pub fn is_generic(self) -> bool {
        // SAFETY: valid nodes. A sub-select that was planned is gone from its parent's tree, and has a level
        // in the list. So are the outputs of the branches of a UNION ALL, which are in their links.
        unsafe {
            let statement = &*self.info().glob;
            let planned = list::pointers::<pg_sys::PlannerInfo>(statement.subroots).filter(|level| !level.is_null());
            statement.boundParams.is_null()
                && self.outward().map(Self::pointer).chain(planned).any(|level| {
                    let links = (*level).append_rel_list;
                    node::any_in_query((*level).parse, &mut node::is_parameter)
                        || !links.is_null() && node::any(links.cast(), &mut node::is_parameter)
                })
        }
    }
}

impl<'p> Expression<'p> {
    /// The rows of a set-returning function.
    pub fn as_input(self) -> Input<'p> {
        // SAFETY: a valid node, whose arguments are expressions.
        let Some(call) = (unsafe { list::cast::<pg_sys::FuncExpr>(self.bare()) }) else { return Input::Unknown };
        // SAFETY: as above.
        let arguments: Vec<Self> = unsafe { list::pointers::<pg_sys::Node>(call.args).map(|e| Self::new(e)).collect() };
        match (call.funcid.to_u32(), &arguments[..]) {
            (pg_sys::F_UNNEST_ANYARRAY, &[array]) => Input::Unnest(array),
            (pg_sys::F_GENERATE_SERIES_INT4_INT4 | pg_sys::F_GENERATE_SERIES_INT8_INT8, &[a, b]) => {
                Input::Series([a, b])
            }
            _ => Input::Unknown,
        }
    }
}
