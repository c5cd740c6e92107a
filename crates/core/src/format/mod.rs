//! A synopsis as one blob of bytes, the same on disk and in shared memory.
//!
//! | Bytes | Content |
//! |---|---|
//! | 4 | magic number |
//! | 4 | format version |
//! | 4 | CRC-32 of all that follows |
//! | 4 | length of the description |
//! | any | arrays, in the machine's byte order |
//! | any | description, in bincode: small, and says where the arrays lie |

mod arrays;
pub mod codec;

pub use arrays::{ALIGNMENT, Arrays, Span, Strings, Writer};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::fmt;
use std::ops::Deref;

const MAGIC: u32 = u32::from_le_bytes(*b"TKH\0");
/// Version 2 added key maps, and a part to the host's origin. What version 1 wrote is read as it is.
pub const VERSION: u32 = 2;
pub const HEADER_BYTES: usize = 16;
const CHECKED_FROM: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Damage {
    NotState,
    UnknownVersion(u32),
    Checksum,
    Malformed,
}

impl fmt::Display for Damage {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotState => write!(out, "it does not start with tkhist's magic number"),
            Self::UnknownVersion(found) => {
                write!(out, "it has format version {found}, and this library reads up to {VERSION}")
            }
            Self::Checksum => write!(out, "its checksum does not match"),
            Self::Malformed => write!(out, "its parts do not fit together"),
        }
    }
}

/// What a blob says about its arrays.
pub trait Description: Serialize + DeserializeOwned {
    /// Whether the arrays are as the estimator relies on them to be.
    fn fits(&self, arrays: Arrays<'_>) -> bool;
}

/// A description together with the arrays that it describes.
pub struct Synopsis<'a, D> {
    pub description: &'a D,
    pub arrays: Arrays<'a>,
}

impl<'a, D> Synopsis<'a, D> {
    /// `description` must have been read from `blob`.
    pub fn new(description: &'a D, blob: &'a [u8]) -> Self {
        Self { description, arrays: Arrays(&blob[HEADER_BYTES..]) }
    }
}

impl<D> Clone for Synopsis<'_, D> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<D> Copy for Synopsis<'_, D> {}

impl<D> Deref for Synopsis<'_, D> {
    type Target = D;

    fn deref(&self) -> &D {
        self.description
    }
}

/// Owned bytes, aligned so that the arrays in them can be read in place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Blob {
    words: Vec<u64>,
    len: usize,
}

impl Blob {
    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut words = vec![0; bytes.len().div_ceil(ALIGNMENT)];
        bytemuck::cast_slice_mut(&mut words)[..bytes.len()].copy_from_slice(bytes);
        Self { words, len: bytes.len() }
    }

    pub fn seal(description: &impl Description, arrays: Writer) -> Self {
        let description = codec::encode(description);
        let header = [MAGIC, VERSION, 0, description.len() as u32];
        let mut bytes = [bytemuck::cast_slice(&header), &arrays.0[..], &description[..]].concat();
        let checksum = crc32fast::hash(&bytes[CHECKED_FROM..]);
        bytes[8..CHECKED_FROM].copy_from_slice(&checksum.to_ne_bytes());
        Self::copy_of(&bytes)
    }
}

impl Blob {
    pub fn checksum(&self) -> u32 {
        crc32fast::hash(&self[CHECKED_FROM..])
    }

    /// The arrays of this blob, which passed [`verify`], under another description.
    pub fn redescribe(&self, description: &impl Description) -> Result<Self, Damage> {
        let end = self.len() - description_bytes(self)?;
        Ok(Self::seal(description, Writer(self[HEADER_BYTES..end].to_vec())))
    }
}

impl Deref for Blob {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &bytemuck::cast_slice(&self.words)[..self.len]
    }
}

/// The length of the description, from the start of a blob. The description is its end.
pub fn description_bytes(start: &[u8]) -> Result<usize, Damage> {
    let [_, _, _, length] = header(start)?;
    if length as usize <= codec::LIMIT { Ok(length as usize) } else { Err(Damage::Malformed) }
}

/// Reads the description of a blob that passed [`verify`] before, without touching its arrays.
pub fn describe<D: Description>(blob: &[u8]) -> Result<D, Damage> {
    let start = blob.len().checked_sub(description_bytes(blob)?).filter(|&start| start >= HEADER_BYTES);
    codec::decode(&blob[start.ok_or(Damage::Malformed)?..])
}

/// Reads the description of a blob from storage, and checks all of the blob.
pub fn verify<D: Description>(blob: &Blob) -> Result<D, Damage> {
    let [_, _, checksum, _] = header(blob)?;
    if checksum != blob.checksum() {
        return Err(Damage::Checksum);
    }
    let description: D = describe(blob)?;
    if description.fits(Arrays(&blob[HEADER_BYTES..])) { Ok(description) } else { Err(Damage::Malformed) }
}

fn header(blob: &[u8]) -> Result<[u32; 4], Damage> {
    match bytemuck::pod_read_unaligned::<[u32; 4]>(blob.get(..HEADER_BYTES).ok_or(Damage::NotState)?) {
        header @ [MAGIC, 1..=VERSION, _, _] => Ok(header),
        [MAGIC, version, _, _] => Err(Damage::UnknownVersion(version)),
        _ => Err(Damage::NotState),
    }
}
