//! Makes and drops objects as PostgreSQL does those that it needs itself: no event trigger fires, and
//! no extension's utility hook passes the command on to other servers.

use crate::pg::data::text;
use crate::pg::nodes::list;
use crate::pg::process::memory::Scratch;
use pgrx::pg_sys::{self, NodeTag, ObjectAddress, Oid};
use std::ffi::{CStr, c_char};

unsafe extern "C-unwind" {
    // pgrx has no binding for it.
    fn ExecAlterOwnerStmt(statement: *mut pg_sys::AlterOwnerStmt) -> ObjectAddress;
}

#[derive(Clone, Copy)]
pub struct Object(ObjectAddress);

/// Either way, the object is dropped with the extension and is no member of it.
#[derive(Clone, Copy)]
pub enum Dependency {
    /// `DEPENDS ON EXTENSION`, which a dump carries. Its `deptype` is `x`.
    Dumped,
    /// No dump carries it, and replacing a function removes it. Its `deptype` is `a`.
    Local,
}

impl Object {
    fn new(catalog: Oid, id: Oid) -> Self {
        Self(ObjectAddress { classId: catalog, objectId: id, objectSubId: 0 })
    }

    pub fn trigger(id: Oid) -> Self {
        Self::new(pg_sys::TriggerRelationId, id)
    }

    pub fn function(id: Oid) -> Self {
        Self::new(pg_sys::ProcedureRelationId, id)
    }

    pub fn depend_on(self, extension: &CStr, dependency: Dependency) {
        let kind = match dependency {
            Dependency::Dumped => pg_sys::DependencyType::DEPENDENCY_AUTO_EXTENSION,
            Dependency::Local => pg_sys::DependencyType::DEPENDENCY_AUTO,
        };
        // SAFETY: both addresses are only read.
        unsafe {
            let extension =
                Self::new(pg_sys::ExtensionRelationId, pg_sys::get_extension_oid(extension.as_ptr(), false));
            pg_sys::recordDependencyOn(&self.0, &extension.0, kind);
            pg_sys::CommandCounterIncrement();
        }
    }

    /// Checks no privilege.
    pub fn delete(self) {
        // SAFETY: the address is only read, and an object that is gone raises an error.
        unsafe {
            pg_sys::performDeletion(
                &self.0,
                pg_sys::DropBehavior::DROP_RESTRICT,
                pg_sys::PERFORM_DELETION_INTERNAL as i32,
            );
            pg_sys::CommandCounterIncrement();
        }
    }
}

/// Runs a `CREATE TRIGGER` for `table`. An internal trigger needs no privilege, and gets its OID added to
/// its name. `fires` is its `tgenabled`.
pub fn create_trigger(sql: &str, table: Oid, is_internal: bool, fires: u8) -> Object {
    let none = pg_sys::InvalidOid;
    // SAFETY: the statement has the type of its tag.
    run(sql, NodeTag::T_CreateTrigStmt, |statement, sql| unsafe {
        let (statement, condition, fires) = (statement.cast(), std::ptr::null_mut(), fires as c_char);
        pg_sys::CreateTriggerFiringOn(
            statement,
            sql,
            table,
            none,
            none,
            none,
            none,
            none,
            condition,
            is_internal,
            false,
            fires,
        )
    })
}

/// Runs a `CREATE FUNCTION` as the current role.
pub fn create_function(sql: &str) -> Object {
    // SAFETY: the statement has the type of its tag, and its text outlives the parser's state.
    run(sql, NodeTag::T_CreateFunctionStmt, |statement, sql| unsafe {
        let state = pg_sys::make_parsestate(std::ptr::null_mut());
        (*state).p_sourcetext = sql;
        pg_sys::CreateFunction(state, statement.cast())
    })
}

/// Runs an `ALTER FUNCTION ... OWNER TO` as the current role, which locks the function.
pub fn change_owner(sql: &str) {
    // SAFETY: the statement has the type of its tag, and the boundary turns an error into a panic.
    run(sql, NodeTag::T_AlterOwnerStmt, |statement, _| unsafe {
        pg_sys::ffi::pg_guard_ffi_boundary(|| ExecAlterOwnerStmt(statement.cast()))
    });
}

fn run(sql: &str, tag: NodeTag, execute: impl FnOnce(*mut pg_sys::Node, *const c_char) -> ObjectAddress) -> Object {
    let sql = text::to_c(sql);
    // SAFETY: the parser returns raw statements, which live until the scratch memory is dropped.
    Scratch::new().run(|| unsafe {
        let parsed = pg_sys::raw_parser(sql.as_ptr(), pg_sys::RawParseMode::RAW_PARSE_DEFAULT);
        let statement = (*list::pointers::<pg_sys::RawStmt>(parsed).next().expect("a statement")).stmt;
        assert_eq!((*statement).type_, tag, "the statement is of the expected kind");
        let object = Object(execute(statement, sql.as_ptr()));
        pg_sys::CommandCounterIncrement();
        object
    })
}
