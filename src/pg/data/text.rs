//! Server text as Rust strings, in any database encoding.
//!
//! pgrx assumes UTF-8. Here each server byte becomes one `char` below 256 instead, which round-trips
//! LATIN1 and stray SQL_ASCII bytes alike. Text that tkhist writes itself must therefore be ASCII.

use pgrx::pg_sys;
use std::ffi::{CStr, CString, c_char};

pub fn decode(bytes: &[u8]) -> String {
    bytes.iter().map(|&byte| char::from(byte)).collect()
}

pub fn encode(text: &str) -> Vec<u8> {
    text.chars().map(|c| u8::try_from(c).unwrap_or(b'?')).collect()
}

pub fn to_c(text: &str) -> CString {
    let mut bytes = encode(text);
    bytes.retain(|&byte| byte != 0);
    CString::new(bytes).expect("zero bytes were removed")
}

/// # Safety
/// `pointer` is null or points to a C string.
pub unsafe fn from_c(pointer: *const c_char) -> Option<String> {
    // SAFETY: the caller's promise.
    (!pointer.is_null()).then(|| decode(unsafe { CStr::from_ptr(pointer) }.to_bytes()))
}

/// Cuts server text to at most `most` bytes, between two characters.
pub fn clip(mut bytes: Vec<u8>, most: usize) -> Vec<u8> {
    // SAFETY: reads no more than the given length.
    let length = unsafe { pg_sys::pg_mbcliplen(bytes.as_ptr().cast(), bytes.len() as i32, most as i32) };
    bytes.truncate(length as usize);
    bytes
}

/// The name as it must be written in SQL.
pub fn quote(name: &str) -> String {
    let name = to_c(name);
    // SAFETY: the result is `name` itself or a new C string, and is copied while `name` lives.
    unsafe { from_c(pg_sys::quote_identifier(name.as_ptr())) }.unwrap_or_default()
}
