//! The most work that a plan can come to, in the unit of the core's `stake`. It uses no estimate, so it
//! also holds for a plan that looks cheap only because one is wrong.

/// Stands for no limit. Unlike infinity, it gives 0 when multiplied by 0.
pub const UNBOUNDED: f64 = 1e18;

#[derive(Clone, Copy, Debug)]
pub enum Amount {
    Fixed(f64),
    /// One of the bounds that depend on the statement's values, by its position.
    Bound(usize),
}

#[derive(Debug)]
pub enum Node {
    Scan {
        rows: Amount,
        per_row: f64,
    },
    /// Does some work for each row of its input, and returns no more than `most` of them.
    Pass {
        input: Box<Node>,
        per_row: Amount,
        most: Amount,
        /// Whether it may read all rows before it returns one, as a sort or a filter does.
        reads_all: bool,
    },
    Append(Vec<Node>),
    Join {
        outer: Box<Node>,
        inner: Box<Node>,
        /// Whether the inner side runs once for each outer row.
        is_loop: bool,
        /// Whether an outer row gives at least one row, and whether at most one.
        keeps_rows: bool,
        adds_no_rows: bool,
    },
}

#[derive(Clone, Copy)]
struct Worst {
    rows: f64,
    work: f64,
}

impl Amount {
    fn among(self, bounds: &[f64]) -> f64 {
        match self {
            Self::Fixed(amount) => amount,
            Self::Bound(position) => bounds[position],
        }
    }
}

impl Node {
    pub const UNKNOWN: Self = Self::Scan { rows: Amount::Fixed(UNBOUNDED), per_row: UNBOUNDED };

    pub fn pass(self, per_row: Amount, reads_all: bool) -> Self {
        Self::Pass { input: Box::new(self), per_row, most: Amount::Fixed(UNBOUNDED), reads_all }
    }

    pub fn limit(self, most: Amount) -> Self {
        Self::Pass { input: Box::new(self), per_row: Amount::Fixed(0.0), most, reads_all: false }
    }

    /// Does the work of another plan too, whose rows are not returned.
    pub fn after(self, other: Self) -> Self {
        let (input, none) = (Box::new(other), Amount::Fixed(0.0));
        Self::Append(vec![Self::Pass { input, per_row: none, most: none, reads_all: true }, self])
    }

    pub fn worst_work(&self, bounds: &[f64]) -> f64 {
        self.worst(bounds, UNBOUNDED).work
    }

    /// For a run that is stopped once it has returned the `wanted` rows.
    fn worst(&self, bounds: &[f64], wanted: f64) -> Worst {
        let (rows, work) = match self {
            Self::Scan { rows, per_row } => {
                let rows = rows.among(bounds).min(wanted);
                (rows, rows * per_row)
            }
            Self::Pass { input, per_row, most, reads_all } => {
                let most = most.among(bounds);
                let input = input.worst(bounds, if *reads_all { UNBOUNDED } else { wanted.min(most) });
                (input.rows.min(most), input.work + input.rows * per_row.among(bounds))
            }
            Self::Append(parts) => {
                let parts = parts.iter().map(|part| part.worst(bounds, wanted));
                parts.fold((0.0, 0.0), |(rows, work), part| (rows + part.rows, work + part.work))
            }
            &Self::Join { ref outer, ref inner, is_loop, keeps_rows, adds_no_rows } => {
                let outer = outer.worst(bounds, if keeps_rows { wanted } else { UNBOUNDED });
                let inner = inner.worst(bounds, if is_loop && adds_no_rows { 1.0 } else { UNBOUNDED });
                let rows = if adds_no_rows { outer.rows } else { outer.rows * inner.rows.max(1.0) };
                (rows, outer.work + if is_loop { outer.rows * inner.work } else { inner.work + rows })
            }
        };
        Worst { rows: rows.min(wanted), work: work.min(UNBOUNDED) }
    }
}
