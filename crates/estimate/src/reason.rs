//! Why an estimate, or a part of one, stays PostgreSQL's.

macro_rules! reasons {
    ($($variant:ident = $text:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        pub enum Reason {
            $($variant,)*
        }

        impl Reason {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn text(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }
        }
    };
}

reasons! {
    NoState = "no state",
    Stale = "state is stale",
    Unreadable = "state is unreadable",
    MemoryFull = "shared memory is full",
    Busy = "state is being replaced",
    TableSample = "TABLESAMPLE",
    NothingToAdd = "nothing to improve",
    TooManyTables = "too many tables",
    UnknownJoin = "join is not on a known key",
    ColumnNotStored = "filter column is not stored",
    UnknownFilter = "filter is not known at plan time",
    VolatileFilter = "filter is volatile",
    UserFunction = "filter calls a user's function",
    FilterTooCostly = "filter costs more than the plan",
    NotPermitted = "filter may not see stored values",
    FilterFailed = "filter raised an error",
    FilterTooSlow = "filter is too slow",
    Bug = "internal error",
    Cheap = "statement is cheap",
}
