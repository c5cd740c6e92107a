//! PostgreSQL's lists, bitmap sets and node tags.

use pgrx::pg_sys;

/// # Safety
/// `list` is null or a valid list that is not changed during `'a`.
pub unsafe fn cells<'a>(list: *const pg_sys::List) -> &'a [pg_sys::ListCell] {
    // SAFETY: a list holds `length` cells.
    unsafe { list.as_ref().map_or(&[], |list| std::slice::from_raw_parts(list.elements, list.length as usize)) }
}

/// # Safety
/// `list` is null or a list of pointers to `T` that is not changed while the iterator lives.
pub unsafe fn pointers<'a, T>(list: *const pg_sys::List) -> impl ExactSizeIterator<Item = *mut T> + Clone + 'a {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.ptr_value.cast()) }
}

/// # Safety
/// As for [`pointers`], and the elements are valid for `'a`.
pub unsafe fn refs<'a, T: 'a>(list: *const pg_sys::List) -> impl ExactSizeIterator<Item = &'a T> + Clone {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| &*cell.ptr_value.cast()) }
}

/// A new list in the current memory context.
pub fn of<T>(pointers: impl IntoIterator<Item = *mut T>) -> *mut pg_sys::List {
    // SAFETY: the pointers are stored, and not followed.
    pointers.into_iter().fold(std::ptr::null_mut(), |list, pointer| unsafe { pg_sys::lappend(list, pointer.cast()) })
}

/// # Safety
/// `list` is null or a list of OIDs that is not changed while the iterator lives.
pub unsafe fn oids<'a>(list: *const pg_sys::List) -> impl Iterator<Item = pg_sys::Oid> + 'a {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.oid_value) }
}

/// # Safety
/// `set` is null or a valid set that is not changed during `'a`.
#[inline]
pub unsafe fn words<'a>(set: *const pg_sys::Bitmapset) -> &'a [u64] {
    // SAFETY: a set holds `nwords` words.
    unsafe { set.as_ref().map_or(&[], |set| set.words.as_slice(set.nwords as usize)) }
}

/// The members of a bitmap set, in ascending order.
///
/// # Safety
/// `set` is null or a valid set that is not changed while the iterator lives.
pub unsafe fn members<'a>(set: *const pg_sys::Bitmapset) -> impl Iterator<Item = usize> + 'a {
    // SAFETY: the caller's promise.
    unsafe { words(set) }
        .iter()
        .enumerate()
        .flat_map(|(i, &word)| tkhist_core::bits::ones(word).map(move |bit| i * 64 + bit))
}

/// A node type, known by its tag.
pub trait Tagged {
    const TAG: pg_sys::NodeTag;
}

/// The node as a `T`, if it is one.
///
/// # Safety
/// `node` is null or a node that is valid for `'a`.
pub unsafe fn cast<'a, T: Tagged>(node: *const impl Sized) -> Option<&'a T> {
    // SAFETY: every node starts with its tag, which tells its type.
    unsafe { (!node.is_null() && *node.cast::<pg_sys::NodeTag>() == T::TAG).then(|| &*node.cast()) }
}

macro_rules! tagged {
    ($($node:ident = $tag:ident),* $(,)?) => {
        $(impl Tagged for pg_sys::$node {
            const TAG: pg_sys::NodeTag = pg_sys::NodeTag::$tag;
        })*
    };
}

tagged! {
    A_Const = T_A_Const,
    A_Expr = T_A_Expr,
    A_Indices = T_A_Indices,
    Aggref = T_Aggref,
    AlternativeSubPlan = T_AlternativeSubPlan,
    ArrayCoerceExpr = T_ArrayCoerceExpr,
    ArrayExpr = T_ArrayExpr,
    BoolExpr = T_BoolExpr,
    CoerceToDomain = T_CoerceToDomain,
    Const = T_Const,
    ExplainStmt = T_ExplainStmt,
    FieldSelect = T_FieldSelect,
    FromExpr = T_FromExpr,
    FuncCall = T_FuncCall,
    FuncExpr = T_FuncExpr,
    JoinExpr = T_JoinExpr,
    List = T_List,
    NullTest = T_NullTest,
    OpExpr = T_OpExpr,
    Param = T_Param,
    Query = T_Query,
    RelabelType = T_RelabelType,
    RestrictInfo = T_RestrictInfo,
    ScalarArrayOpExpr = T_ScalarArrayOpExpr,
    SelectStmt = T_SelectStmt,
    SetOperationStmt = T_SetOperationStmt,
    String = T_String,
    SubLink = T_SubLink,
    SubPlan = T_SubPlan,
    TypeCast = T_TypeCast,
    Var = T_Var,
    WindowFunc = T_WindowFunc,
}
