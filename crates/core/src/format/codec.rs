//! The only module that knows bincode.

use super::Damage;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Keeps a damaged length from asking for more memory than any real description needs.
pub(super) const LIMIT: usize = 16 << 20;

pub fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    bincode::serde::encode_to_vec(value, bincode::config::standard()).expect("plain data always encodes")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Damage> {
    match bincode::serde::decode_from_slice(bytes, bincode::config::standard().with_limit::<LIMIT>()) {
        Ok((value, used)) if used == bytes.len() => Ok(value),
        _ => Err(Damage::Malformed),
    }
}
