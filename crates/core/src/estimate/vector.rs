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

    pub fn computed(mut amounts: Buffer, scale: f64) -> Self {
        let scale = scale * rescale(&mut amounts);
        Self::unscaled(amounts, scale)
    }

    pub fn scaled(mut self, factor: f64) -> Self {
        self.scale *= factor;
        self
    }

    pub fn times(&self, other: &Self) -> Self {
        Self::product(&[self.clone(), other.clone()])
    }

    /// Four at a time, which is as many as cannot overflow.
    pub fn product(factors: &[Self]) -> Self {
        let (mut product, mut scale) =
            (Buffer::dirty(factors[0].len()), factors.iter().map(|factor| factor.scale).product());
        product.copy_from_slice(&factors[0]);
        let (fours, rest) = factors[1..].as_chunks::<4>();
        for four in fours {
            kernels::multiply_four(&mut product, four.each_ref().map(|factor| &factor[..]));
            scale *= rescale(&mut product);
        }
        rest.iter().for_each(|factor| kernels::multiply(&mut product, factor));
        Self::computed(product, scale)
    }

    /// The memory that it alone holds.
    pub fn own_bytes(&self) -> usize {
        size_of::<Self>()
            + if matches!(&self.amounts, Amounts::Computed(amounts) if Rc::strong_count(amounts) == 1) {
                size_of_val(&self[..])
            } else {
                0
            }
    }

    pub fn dot(&self, other: &Self) -> f64 {
        kernels::dot(self, other) * self.scale * other.scale
    }

    pub fn amount(&self, slot: usize) -> f64 {
        f64::from(self[slot]) * self.scale
    }
}

/// Brings the largest amount back near 1 if it strays far, and returns what was divided out.
fn rescale(amounts: &mut [f32]) -> f64 {
    let peak = kernels::peak(amounts);
    if peak <= 1e6 && !(1e-30..1e-6).contains(&peak) {
        return 1.0;
    }
    kernels::scale(amounts, 1.0 / peak);
    peak.into()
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
