//! The call of an AFTER trigger.

use crate::pg::data::cells::Typed;
use crate::pg::entry::error::Report;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, Oid};
use std::ffi::CStr;

/// Defines the C symbol `<name>_wrapper` for a function that takes a [`Firing`].
macro_rules! trigger_function {
    (fn $name:ident($firing:ident) $body:block) => {
        $crate::pg::entry::symbol::wrapper!($name, |info| {
            fn run($firing: $crate::pg::entry::trigger::Firing<'_>) $body
            // SAFETY: the function manager passes valid call information, and the guard turns
            // a panic into an ERROR.
            unsafe { $crate::pg::entry::guard::guard(|| $crate::pg::entry::trigger::Firing::visit(info, run)) };
            pgrx::pg_sys::Datum::null()
        });
    };
}
pub(crate) use trigger_function;

pub struct Firing<'c>(&'c pg_sys::TriggerData);

#[derive(Clone, Copy)]
pub struct Row<'c>(*mut pg_sys::TupleTableSlot, std::marker::PhantomData<&'c ()>);

pub enum Event<'c> {
    /// An insert has no old row, and a delete no new one.
    Row {
        old: Option<Row<'c>>,
        new: Option<Row<'c>>,
    },
    Truncate,
    OtherStatement,
}

impl<'c> Firing<'c> {
    /// # Safety
    /// `info` describes the call in progress.
    pub unsafe fn visit(info: pg_sys::FunctionCallInfo, body: fn(Firing<'_>)) {
        // SAFETY: the context is null or a node, whose tag tells its type.
        let data = unsafe {
            let context = (*info).context;
            let is_trigger = context.as_ref().is_some_and(|node| node.type_ == pg_sys::NodeTag::T_TriggerData);
            is_trigger.then(|| &*context.cast::<pg_sys::TriggerData>())
        };
        let is_after = |data: &&pg_sys::TriggerData| {
            data.tg_event & pg_sys::TRIGGER_EVENT_TIMINGMASK == pg_sys::TRIGGER_EVENT_AFTER
        };
        body(Firing(data.filter(is_after).unwrap_or_else(|| {
            Report::new(
                PgSqlErrorCode::ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED,
                "tkhist's trigger function was not called by an AFTER trigger",
            )
            .hint("Drop this trigger, and let tkhist_track create the right ones.")
            .raise()
        })));
    }

    pub fn table(&self) -> Oid {
        // SAFETY: the table is open while its trigger runs.
        unsafe { (*self.0.tg_relation).rd_id }
    }

    pub fn name(&self) -> &CStr {
        // SAFETY: a trigger has a name.
        unsafe { CStr::from_ptr((*self.0.tg_trigger).tgname) }
    }

    pub fn is_internal(&self) -> bool {
        // SAFETY: the call has a trigger.
        unsafe { (*self.0.tg_trigger).tgisinternal }
    }

    /// Whether the table has an internal trigger with the same function and events.
    pub fn has_internal_twin(&self) -> bool {
        // SAFETY: the table is open, and its list of `numtriggers` is read before any cache can change.
        unsafe {
            let (fired, Some(all)) = (&*self.0.tg_trigger, (*self.0.tg_relation).trigdesc.as_ref()) else {
                return false;
            };
            std::slice::from_raw_parts(all.triggers, all.numtriggers as usize)
                .iter()
                .any(|other| other.tgisinternal && (other.tgfoid, other.tgtype) == (fired.tgfoid, fired.tgtype))
        }
    }

    pub fn event(&self) -> Event<'c> {
        let row = |slot| Some(Row(slot, std::marker::PhantomData));
        match self.0.tg_event & pg_sys::TRIGGER_EVENT_OPMASK {
            pg_sys::TRIGGER_EVENT_TRUNCATE => Event::Truncate,
            _ if self.0.tg_event & pg_sys::TRIGGER_EVENT_ROW == 0 => Event::OtherStatement,
            pg_sys::TRIGGER_EVENT_INSERT => Event::Row { old: None, new: row(self.0.tg_trigslot) },
            pg_sys::TRIGGER_EVENT_DELETE => Event::Row { old: row(self.0.tg_trigslot), new: None },
            _ => Event::Row { old: row(self.0.tg_trigslot), new: row(self.0.tg_newslot) },
        }
    }
}

impl<'c> Row<'c> {
    /// `None` for NULL, and for a column that the row lacks.
    pub fn get(self, number: i16) -> Option<Typed<'c>> {
        // SAFETY: the slot holds a row that has this attribute, which is extracted before it is read.
        unsafe {
            if !(1..=(*(*self.0).tts_tupleDescriptor).natts).contains(&number.into()) {
                return None;
            }
            if (*self.0).tts_nvalid < number {
                pg_sys::slot_getsomeattrs_int(self.0, number.into());
            }
            let index = number as usize - 1;
            (!*(*self.0).tts_isnull.add(index)).then(|| {
                let form = crate::pg::version::attribute((*self.0).tts_tupleDescriptor, index);
                Typed::new(*(*self.0).tts_values.add(index), form.atttypid)
            })
        }
    }
}
