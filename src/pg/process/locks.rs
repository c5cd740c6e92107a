//! Heavyweight locks: taking one without waiting, and seeing who is in whose way.

use crate::pg::version;
use pgrx::pg_sys::{self, LOCKTAG, LockInstanceData, Oid};

const OBJECT: u8 = pg_sys::LockTagType::LOCKTAG_OBJECT as u8;

/// Takes the lock until the transaction ends, if nobody is in the way.
pub fn try_table(table: Oid, mode: u32) -> bool {
    // SAFETY: any OID can be locked.
    unsafe { pg_sys::ConditionalLockRelationOid(table, mode as i32) }
}

/// Waits for the lock, and keeps it until the transaction ends.
pub fn table(table: Oid, mode: u32) {
    // SAFETY: any OID can be locked.
    unsafe { pg_sys::LockRelationOid(table, mode as i32) }
}

/// The tag that `SET_LOCKTAG_OBJECT` makes.
fn object_tag(class: Oid, object: u32, part: u16) -> LOCKTAG {
    LOCKTAG {
        locktag_field1: super::server::database_id().to_u32(),
        locktag_field2: class.to_u32(),
        locktag_field3: object,
        locktag_field4: part,
        locktag_type: OBJECT,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
    }
}

/// `LockDatabaseObject`, but without `wait` it gives up at once and returns false.
pub fn object(class: Oid, object: u32, part: u16, mode: u32, wait: bool) -> bool {
    // SAFETY: any object can be locked.
    unsafe {
        let result = pg_sys::LockAcquire(&object_tag(class, object, part), mode as i32, false, !wait);
        pg_sys::AcceptInvalidationMessages();
        result != pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
    }
}

pub fn holds_object(class: Oid, object: u32, part: u16, mode: u32) -> bool {
    version::holds_lock(&object_tag(class, object, part), mode)
}

/// Every lock that was held or awaited at one moment.
pub struct Locks(Vec<LockInstanceData>);

impl Locks {
    pub fn current() -> Self {
        // SAFETY: the array has `nelements` entries, and is copied before its context is deleted.
        Self(crate::pg::process::memory::Scratch::new().run(|| unsafe {
            let data = &*pg_sys::GetLockStatusData();
            (0..data.nelements as usize).map(|i| *data.locks.add(i)).collect()
        }))
    }

    /// Whether another process waits for a lock that this one holds.
    pub fn is_blocking(&self, process: i32) -> bool {
        let fields = |tag: &LOCKTAG| {
            (tag.locktag_type, tag.locktag_field1, tag.locktag_field2, tag.locktag_field3, tag.locktag_field4)
        };
        let blocks = |held: &LockInstanceData, waiting: &LockInstanceData| {
            // SAFETY: a lookup in a constant table, with valid modes.
            let conflicts = |mode| unsafe { pg_sys::DoLockModesConflict(mode, waiting.waitLockMode) };
            fields(&held.locktag) == fields(&waiting.locktag) && held_modes(held).any(conflicts)
        };
        // CREATE INDEX CONCURRENTLY and the like wait for the lock on the transaction itself.
        let mut waiting = self.0.iter().filter(|lock| lock.pid != process && lock.waitLockMode != 0);
        waiting.any(|waiting| self.0.iter().any(|held| held.pid == process && blocks(held, waiting)))
    }

    /// Tells the process's transaction from its next.
    pub fn transaction_of(&self, process: i32) -> Option<u32> {
        let kind = pg_sys::LockTagType::LOCKTAG_VIRTUALTRANSACTION as u8;
        let is_its_transaction =
            |lock: &&LockInstanceData| lock.pid == process && lock.locktag.locktag_type == kind && lock.holdMask != 0;
        self.0.iter().find(is_its_transaction).map(|lock| lock.locktag.locktag_field2)
    }

    /// Whether a command is about to drop, rename, move or copy the database, and so needs it empty.
    pub fn is_database_wanted(&self, database: Oid) -> bool {
        let wanted = (OBJECT, pg_sys::DatabaseRelationId.to_u32(), database.to_u32());
        let is_strong = |mode| mode >= pg_sys::ShareLock as i32;
        self.0.iter().any(|lock| {
            (lock.locktag.locktag_type, lock.locktag.locktag_field2, lock.locktag.locktag_field3) == wanted
                && held_modes(lock).chain([lock.waitLockMode]).any(is_strong)
        })
    }
}

fn held_modes(lock: &LockInstanceData) -> impl Iterator<Item = pg_sys::LOCKMODE> {
    (1..=pg_sys::AccessExclusiveLock as i32).filter(|mode| lock.holdMask >> mode & 1 == 1)
}
