//! Amounts by slot, shared between the sub-joins of a query.

use super::kernels;
use std::cell::RefCell;
use std::ops::{Deref, DerefMut};
use std::rc::Rc;

/// Freed buffers are kept up to this many bytes, since fresh memory costs page faults.
const POOL_BYTES: usize = 1 << 20;

thread_local! {
    static POOL: RefCell<(Vec<Vec<f32>>, usize)> = const { RefCell::new((Vec::new(), 0)) };
}

pub struct Buffer(Vec<f32>);

impl Buffer {
    /// A buffer that holds anything; the caller overwrites all of it.
    pub fn dirty(len: usize) -> Self {
        let mut floats = POOL.with_borrow_mut(|(free, bytes)| {
            let floats = free.pop().unwrap_or_default();
            *bytes -= floats.capacity() * size_of::<f32>();
            floats
        });
        floats.reserve_exact(len.saturating_sub(floats.len()));
        floats.resize(len, 0.0);
        Self(floats)
    }

    pub fn zeroed(len: usize) -> Self {
        let mut buffer = Self::dirty(len);
        buffer.fill(0.0);
        buffer
    }

    pub fn from_fn(len: usize, mut amount: impl FnMut(usize) -> f32) -> Self {
        let mut buffer = Self::dirty(len);
        buffer.iter_mut().enumerate().for_each(|(slot, out)| *out = amount(slot));
        buffer
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let size = self.0.capacity() * size_of::<f32>();
        // The pool may be gone already when the thread ends.
        let _ = POOL.try_with(|pool| {
            let (free, bytes) = &mut *pool.borrow_mut();
            if *bytes + size <= POOL_BYTES {
                *bytes += size;
                free.push(std::mem::take(&mut self.0));
            }
        });
    }
}

impl Deref for Buffer {
    type Target = [f32];

    fn deref(&self) -> &[f32] {
        &self.0
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [f32] {
        &mut self.0
    }
}

#[derive(Clone)]
enum Amounts<'a> {
    Stored(&'a [f32]),
    Computed(Rc<Buffer>),
}

/// Each slot's amount is `scale` times its element. The split lets long joins exceed `f32`.
#[derive(Clone)]
pub struct Vector<'a> {
    amounts: Amounts<'a>,
    pub scale: f64,
}

impl<'a> Vector<'a> {
    pub fn stored(amounts: &'a [f32], scale: f64) -> Self {
        Self { amounts: Amounts::Stored(amounts), scale }
    }

    /// Keeps the elements as they are, for a vector whose scale means something of its own.
    pub fn unscaled(amounts: Buffer, scale: f64) -> Self {
        Self { amounts: Amounts::Computed(Rc::new(amounts)), scale }
    }

    pub fn computed(mut amounts: Buffer, mut scale: f64) -> Self {
        let peak = kernels::peak(&amounts);
        if peak > 1e6 || (1e-30..1e-6).contains(&peak) {
            kernels::scale(&mut amounts, 1.0 / peak);
            scale *= f64::from(peak);
        }
        Self::unscaled(amounts, scale)
    }

    pub fn scaled(mut self, factor: f64) -> Self {
        self.scale *= factor;
        self
    }

    pub fn times(&self, other: &Self) -> Self {
        let mut product = Buffer::dirty(self.len());
        kernels::multiply(&mut product, self, other);
        Self::computed(product, self.scale * other.scale)
    }

    pub fn dot(&self, other: &Self) -> f64 {
        kernels::dot(self, other) * self.scale * other.scale
    }

    pub fn amount(&self, slot: usize) -> f64 {
        f64::from(self[slot]) * self.scale
    }
}

impl Deref for Vector<'_> {
    type Target = [f32];

    fn deref(&self) -> &[f32] {
        match &self.amounts {
            Amounts::Stored(amounts) => amounts,
            Amounts::Computed(amounts) => amounts,
        }
    }
}
