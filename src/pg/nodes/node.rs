//! Looking into expression trees.

use crate::pg::nodes::list;
use crate::pg::process::out_of_memory;
use pgrx::pg_sys;
use std::ffi::c_void;

/// A walker's callback that queues the node instead of descending. With recursion through C, pgrx would
/// catch and raise an error again at every level, which takes many minutes on a deep tree.
pub unsafe extern "C-unwind" fn enqueue(node: *mut pg_sys::Node, pending: *mut c_void) -> bool {
    if !node.is_null() {
        // SAFETY: every caller passes its vector as the walker's context.
        unsafe { out_of_memory::push(&mut *pending.cast::<Vec<*mut pg_sys::Node>>(), node) };
    }
    false
}

/// Whether `test` holds for the expression or for any node in it.
///
/// # Safety
/// `node` is a valid expression.
pub unsafe fn any(node: *mut pg_sys::Node, test: &mut dyn FnMut(&pg_sys::Node) -> bool) -> bool {
    let mut pending = vec![node];
    while let Some(node) = pending.pop() {
        // SAFETY: a node of the expression.
        unsafe {
            if test(&*node) {
                return true;
            }
            pg_sys::expression_tree_walker(node, Some(enqueue), (&raw mut pending).cast());
        }
    }
    false
}

/// The expression and every node in it, always in the same order.
///
/// # Safety
/// `node` is a valid expression.
pub unsafe fn all(node: *mut pg_sys::Node) -> Vec<*mut pg_sys::Node> {
    let (mut nodes, mut next) = (vec![node], 0);
    while let Some(&current) = nodes.get(next) {
        // SAFETY: a node of the expression.
        unsafe { pg_sys::expression_tree_walker(current, Some(enqueue), (&raw mut nodes).cast()) };
        next += 1;
    }
    nodes
}

/// Whether `test` holds for any node of the query, or of a query within it.
///
/// # Safety
/// `query` is valid, and may be partly planned.
pub unsafe fn any_in_query(query: *mut pg_sys::Query, test: &mut dyn FnMut(&pg_sys::Node) -> bool) -> bool {
    let mut pending = vec![query.cast::<pg_sys::Node>()];
    while let Some(node) = pending.pop() {
        // SAFETY: a node of the query, whose tag tells its type.
        unsafe {
            if test(&*node) {
                return true;
            }
            match (*node).type_ {
                pg_sys::NodeTag::T_Query => {
                    pg_sys::query_tree_walker(node.cast(), Some(enqueue), (&raw mut pending).cast(), 0)
                }
                _ => pg_sys::expression_tree_walker(node, Some(enqueue), (&raw mut pending).cast()),
            };
        }
    }
    false
}

/// Whether it is one whose value comes from outside the statement.
pub fn is_parameter(node: &pg_sys::Node) -> bool {
    // SAFETY: a reference to a node is one to the whole of it.
    unsafe { list::cast::<pg_sys::Param>(node) }.is_some_and(|found| found.paramkind == pg_sys::ParamKind::PARAM_EXTERN)
}

/// Those of [`all`] that are a `T`.
///
/// # Safety
/// As for [`all`].
pub unsafe fn all_of<T: list::Tagged>(node: *mut pg_sys::Node) -> Vec<*mut T> {
    // SAFETY: the caller's promise.
    unsafe { all(node).into_iter().filter(|&found| (*found).type_ == T::TAG).map(|found| found.cast()).collect() }
}

/// As [`all`], before analysis.
///
/// # Safety
/// `node` is a raw parse tree.
pub unsafe fn raw_nodes(node: *mut pg_sys::Node) -> Vec<*mut pg_sys::Node> {
    let (mut nodes, mut next) = (vec![node], 0);
    while let Some(&current) = nodes.get(next) {
        // SAFETY: a node of the tree.
        unsafe { pg_sys::raw_expression_tree_walker(current, Some(enqueue), (&raw mut nodes).cast()) };
        next += 1;
    }
    nodes
}

/// The functions that this node itself calls.
///
/// # Safety
/// `node` is a valid expression.
pub unsafe fn called_by(node: *mut pg_sys::Node) -> Vec<pg_sys::Oid> {
    unsafe extern "C-unwind" fn note(function: pg_sys::Oid, found: *mut c_void) -> bool {
        // SAFETY: the context is the vector below.
        unsafe { out_of_memory::push(&mut *found.cast::<Vec<pg_sys::Oid>>(), function) };
        false
    }
    let mut called = Vec::new();
    // SAFETY: the caller's promise.
    unsafe { pg_sys::check_functions_in_node(node, Some(note), (&raw mut called).cast()) };
    called
}

/// The expression without the relabelings that only rename its type.
///
/// # Safety
/// `node` is a valid expression.
pub unsafe fn unwrapped(mut node: *mut pg_sys::Node) -> *mut pg_sys::Node {
    // SAFETY: the caller's promise.
    while let Some(relabel) = unsafe { list::cast::<pg_sys::RelabelType>(node) } {
        node = relabel.arg.cast();
    }
    node
}

/// The column of this query level that the expression is, if it is one.
///
/// # Safety
/// `node` is an expression that is valid for `'a`.
pub unsafe fn column<'a>(node: *mut pg_sys::Node) -> Option<&'a pg_sys::Var> {
    // SAFETY: the caller's promise.
    unsafe { list::cast::<pg_sys::Var>(unwrapped(node)) }.filter(|var| var.varlevelsup == 0 && var.varattno > 0)
}

/// Like [`column`], and also through casts that keep a key the same.
///
/// # Safety
/// As for [`column`].
pub unsafe fn key_column<'a>(node: *mut pg_sys::Node) -> Option<&'a pg_sys::Var> {
    // SAFETY: the caller's promise.
    unsafe { column(key_operand(node)) }
}

/// The expression without the casts that keep a key the same.
///
/// # Safety
/// `node` is a valid expression.
pub unsafe fn key_operand(mut node: *mut pg_sys::Node) -> *mut pg_sys::Node {
    use pg_sys::*;
    const KEEP_KEY: [u32; 7] =
        [F_NUMERIC_INT2, F_NUMERIC_INT4, F_NUMERIC_INT8, F_INT8_INT2, F_INT8_INT4, F_INT4_INT2, F_TEXT_BPCHAR];
    // SAFETY: the caller's promise; each of these functions has one argument.
    unsafe {
        loop {
            node = unwrapped(node);
            let cast = list::cast::<FuncExpr>(node).filter(|cast| KEEP_KEY.contains(&cast.funcid.to_u32()));
            match cast.and_then(|cast| list::pointers(cast.args).next()) {
                Some(operand) => node = operand,
                None => return node,
            }
        }
    }
}

/// The two operands of an operator.
///
/// # Safety
/// `arguments` is a list of expressions.
pub unsafe fn operands(arguments: *mut pg_sys::List) -> Option<[*mut pg_sys::Node; 2]> {
    // SAFETY: the caller's promise.
    unsafe {
        if let [left, right] = list::cells(arguments) {
            Some([left.ptr_value.cast(), right.ptr_value.cast()])
        } else {
            None
        }
    }
}
