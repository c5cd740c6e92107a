//! Whether a table is in shared buffers or in the kernel's cache. Asking reads nothing, and changes nothing.

use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::version;
use pgrx::pg_sys::{self, Oid};
use std::fs::File;
use std::os::fd::AsRawFd;

/// Whether all these pages, which are in order, are cached. `false` if that cannot be told.
pub fn holds(root: Root, rel: Rel, blocks: impl Iterator<Item = u32>) -> bool {
    root.table(rel).is_some_and(|table| kernel_holds(table, &outside_shared_buffers(table, blocks)))
}

fn outside_shared_buffers(table: Oid, blocks: impl Iterator<Item = u32>) -> Vec<u32> {
    // SAFETY: the planner has locked the table, and the buffer mapping is read under its partition's lock.
    unsafe {
        let relation = pg_sys::table_open(table, pg_sys::NoLock as i32);
        let is_outside = |&block: &u32| {
            let mut tag = version::buffer_tag(&*relation, block);
            let hash = pg_sys::BufTableHashCode(&mut tag);
            let partition = pg_sys::BUFFER_MAPPING_LWLOCK_OFFSET + hash % pg_sys::NUM_BUFFER_PARTITIONS;
            let lock = &raw mut (*pg_sys::MainLWLockArray.add(partition as usize)).lock;
            pg_sys::LWLockAcquire(lock, pg_sys::LWLockMode::LW_SHARED);
            let buffer = pg_sys::BufTableLookup(&mut tag, hash);
            pg_sys::LWLockRelease(lock);
            buffer < 0
        };
        let outside = blocks.filter(is_outside).collect();
        pg_sys::table_close(relation, pg_sys::NoLock as i32);
        outside
    }
}

/// `blocks` are in order.
fn kernel_holds(table: Oid, blocks: &[u32]) -> bool {
    // SAFETY: the function takes an OID, and returns text or NULL.
    let path = || unsafe { pgrx::direct_function_call::<&[u8]>(pg_sys::pg_relation_filepath, &[Some(table.into())]) };
    let segment = |block: &u32| block / pg_sys::RELSEG_SIZE;
    blocks.chunk_by(|a, b| segment(a) == segment(b)).all(|blocks| {
        let Some(path) = path().map(String::from_utf8_lossy) else { return false };
        let file = File::open(match segment(&blocks[0]) {
            0 => path.into_owned(),
            number => format!("{path}.{number}"),
        });
        file.is_ok_and(|file| file_holds(&file, blocks))
    })
}

fn file_holds(file: &File, blocks: &[u32]) -> bool {
    const LENGTH: usize = pg_sys::RELSEG_SIZE as usize * pg_sys::BLCKSZ as usize;
    // SAFETY: the mapping is this function's own and is never read. Each call asks about one page
    // within it, and so writes one byte.
    unsafe {
        let start = libc::mmap(std::ptr::null_mut(), LENGTH, libc::PROT_NONE, libc::MAP_SHARED, file.as_raw_fd(), 0);
        start != libc::MAP_FAILED && {
            let page = libc::sysconf(libc::_SC_PAGESIZE) as usize;
            let is_cached = |&block: &u32| {
                let (offset, mut flags) = (block as usize * pg_sys::BLCKSZ as usize % LENGTH / page * page, 0);
                libc::mincore(start.byte_add(offset), 1, &mut flags) == 0 && flags & 1 == 1
            };
            let all = blocks.iter().all(is_cached);
            libc::munmap(start, LENGTH);
            all
        }
    }
}
