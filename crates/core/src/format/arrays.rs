//! The arrays of a blob, which are read where they lie.

use bumpalo::Bump;
use bytemuck::Pod;
use serde::{Deserialize, Serialize};
use std::marker::PhantomData;

/// Every array, and every string in a [`Strings`], starts at a multiple of this.
pub const ALIGNMENT: usize = 8;

/// Where an array of `T` lies in a blob.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Span<T> {
    start: u32,
    len: u32,
    element: PhantomData<T>,
}

impl<T> Span<T> {
    pub fn len(&self) -> usize {
        self.len as usize
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }
}

/// An array of byte strings.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Strings {
    ends: Span<u32>,
    bytes: Span<u8>,
}

impl Strings {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }
}

#[derive(Clone, Copy)]
pub struct Arrays<'a>(pub(super) &'a [u8]);

impl<'a> Arrays<'a> {
    pub fn try_get<T: Pod>(self, span: Span<T>) -> Option<&'a [T]> {
        let bytes = self.0.get(span.start as usize..)?.get(..span.len() * size_of::<T>())?;
        bytemuck::try_cast_slice(bytes).ok()
    }

    pub fn get<T: Pod>(self, span: Span<T>) -> &'a [T] {
        self.try_get(span).expect("spans were checked when the blob was verified")
    }

    pub fn try_string(self, strings: Strings, index: usize) -> Option<&'a [u8]> {
        let ends = self.try_get(strings.ends)?;
        let end = *ends.get(index)? as usize;
        let start = index.checked_sub(1).map_or(0, |before| (ends[before] as usize).next_multiple_of(ALIGNMENT));
        self.try_get(strings.bytes)?.get(start..end)
    }

    pub fn holds(self, strings: Strings) -> bool {
        (0..strings.len()).all(|index| self.try_string(strings, index).is_some())
    }
}

#[derive(Default)]
pub struct Writer(pub(super) Vec<u8>);

impl Writer {
    /// The arrays, for a synopsis that is never stored.
    pub fn into_arena(self, arena: &Bump) -> Arrays<'_> {
        let bytes = bytemuck::cast_slice_mut(arena.alloc_slice_fill_copy(self.0.len() / ALIGNMENT, 0u64));
        bytes.copy_from_slice(&self.0);
        Arrays(bytes)
    }

    pub fn push<T: Pod>(&mut self, array: &[T]) -> Span<T> {
        let start = u32::try_from(self.0.len()).expect("the limits keep a blob far below 4 GB");
        self.0.extend_from_slice(bytemuck::cast_slice(array));
        self.0.resize(self.0.len().next_multiple_of(ALIGNMENT), 0);
        Span { start, len: array.len() as u32, element: PhantomData }
    }

    pub fn push_strings<'s>(&mut self, strings: impl IntoIterator<Item = &'s [u8]>) -> Strings {
        let (mut ends, mut bytes) = (Vec::new(), Vec::new());
        for string in strings {
            bytes.resize(bytes.len().next_multiple_of(ALIGNMENT), 0);
            bytes.extend_from_slice(string);
            ends.push(bytes.len() as u32);
        }
        Strings { ends: self.push(&ends), bytes: self.push(&bytes) }
    }
}
