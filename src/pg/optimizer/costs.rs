//! The settings of the cost model.

use super::query::Rel;
use pgrx::pg_sys;

/// The fields have the names of the settings.
pub struct CostSettings {
    pub cpu_tuple_cost: f64,
    pub cpu_index_tuple_cost: f64,
    pub cpu_operator_cost: f64,
    pub random_page_cost: f64,
    /// In pages.
    pub effective_cache_size: f64,
}

#[inline]
pub fn settings() -> CostSettings {
    // SAFETY: reads settings.
    unsafe {
        CostSettings {
            cpu_tuple_cost: pg_sys::cpu_tuple_cost,
            cpu_index_tuple_cost: pg_sys::cpu_index_tuple_cost,
            cpu_operator_cost: pg_sys::cpu_operator_cost,
            random_page_cost: pg_sys::random_page_cost,
            effective_cache_size: pg_sys::effective_cache_size.into(),
        }
    }
}

impl Rel<'_> {
    /// The cost of a random and of a sequential page in its tablespace.
    pub fn page_costs(self) -> (f64, f64) {
        let (mut random, mut sequential) = (0.0, 0.0);
        // SAFETY: a catalog lookup.
        unsafe { pg_sys::get_tablespace_page_costs(self.info().reltablespace, &mut random, &mut sequential) };
        (random, sequential)
    }

    /// The cost of its filters for one row.
    pub fn filter_cost(self) -> f64 {
        self.info().baserestrictcost.per_tuple
    }
}
