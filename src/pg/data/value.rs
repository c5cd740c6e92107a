//! SQL values owned by Rust: what functions take and return, and what SPI sends and receives.

use crate::pg::data::text;
use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::{FromDatum, IntoDatum};

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Null,
    Bool(bool),
    /// Any integer type, `oid`, `regclass` and `timestamptz` included.
    Int(i64),
    Float(f64),
    Text(String),
    Bytes(Vec<u8>),
    List(Vec<Value>),
}

impl Value {
    /// Types without a variant of their own are read as their text.
    ///
    /// # Safety
    /// `datum` is a valid non-null value of `type_id`.
    pub unsafe fn read(datum: Datum, type_id: Oid) -> Self {
        // SAFETY: each arm reads the datum as the type that the caller vouched for.
        unsafe {
            match type_id {
                pg_sys::BOOLOID => Self::Bool(datum.value() as u8 != 0),
                pg_sys::INT2OID => Self::Int((datum.value() as i16).into()),
                pg_sys::INT4OID => Self::Int((datum.value() as i32).into()),
                pg_sys::INT8OID | pg_sys::TIMESTAMPTZOID => Self::Int(datum.value() as i64),
                pg_sys::OIDOID | pg_sys::REGCLASSOID => Self::Int((datum.value() as u32).into()),
                pg_sys::FLOAT4OID => Self::Float(f32::from_bits(datum.value() as u32).into()),
                pg_sys::FLOAT8OID => Self::Float(f64::from_bits(datum.value() as u64)),
                pg_sys::BYTEAOID => Vec::<u8>::from_datum(datum, false).map_or(Self::Null, Self::Bytes),
                _ => match pg_sys::get_element_type(type_id) {
                    pg_sys::InvalidOid => Self::Text(output(datum, type_id)),
                    element => Self::List(read_array(datum, element)),
                },
            }
        }
    }

    /// The value as a datum of `type_id` in the current memory context, or `None` for NULL.
    /// Text is parsed by the type's input function, so it can stand for any type.
    pub(in crate::pg) fn to_datum(&self, type_id: Oid) -> Option<Datum> {
        match (self, type_id) {
            (Self::Null, _) => None,
            (Self::Bool(value), pg_sys::BOOLOID) => value.into_datum(),
            (Self::Int(value), pg_sys::INT8OID) => value.into_datum(),
            // The last two count microseconds since 2000, and transactions.
            (Self::Int(value), pg_sys::TIMESTAMPTZOID | pg_sys::XID8OID) => value.into_datum(),
            (Self::Int(value), pg_sys::OIDOID) if u32::try_from(*value).is_ok() => Some(Datum::from(*value as u32)),
            (Self::Float(value), pg_sys::FLOAT8OID) => value.into_datum(),
            (Self::Bytes(value), pg_sys::BYTEAOID) => value.as_slice().into_datum(),
            (Self::Bool(value), _) => Some(input(&value.to_string(), type_id)),
            (Self::Int(value), _) => Some(input(&value.to_string(), type_id)),
            (Self::Float(value), _) => Some(input(&value.to_string(), type_id)),
            (Self::Text(value), _) => Some(input(value, type_id)),
            (Self::List(items), _) => Some(write_array(items, type_id)),
            (Self::Bytes(_), _) => panic!("bytes given for type {type_id:?}"),
        }
    }

    pub fn is_null(&self) -> bool {
        *self == Self::Null
    }

    pub fn bool(&self) -> bool {
        *self == Self::Bool(true)
    }

    pub fn int(&self) -> Option<i64> {
        if let Self::Int(value) = self { Some(*value) } else { None }
    }

    pub fn oid(&self) -> Option<Oid> {
        self.int().map(|value| Oid::from(value as u32))
    }

    pub fn float(&self) -> Option<f64> {
        if let Self::Float(value) = self { Some(*value) } else { None }
    }

    pub fn text(&self) -> Option<&str> {
        if let Self::Text(value) = self { Some(value) } else { None }
    }

    pub fn bytes(&self) -> Option<&[u8]> {
        if let Self::Bytes(value) = self { Some(value) } else { None }
    }

    /// The elements of an array; none for NULL.
    pub fn list(&self) -> &[Value] {
        if let Self::List(items) = self { items } else { &[] }
    }
}

/// # Safety
/// `datum` is a valid non-null value of `type_id`.
pub unsafe fn output(datum: Datum, type_id: Oid) -> String {
    // SAFETY: the caller's promise.
    unsafe { text::from_c(output_to_c(datum, type_id)) }.unwrap_or_default()
}

/// # Safety
/// As for [`output`].
pub(super) unsafe fn output_to_c(datum: Datum, type_id: Oid) -> *const std::ffi::c_char {
    let (mut function, mut is_varlena) = (pg_sys::InvalidOid, false);
    // SAFETY: the function is the type's own, and returns a C string.
    unsafe {
        pg_sys::getTypeOutputInfo(type_id, &mut function, &mut is_varlena);
        pg_sys::OidOutputFunctionCall(function, datum)
    }
}

fn input(value: &str, type_id: Oid) -> Datum {
    let (mut function, mut parameter) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
    let value = text::to_c(value);
    // SAFETY: input functions validate their C string and copy what they keep.
    unsafe {
        pg_sys::getTypeInputInfo(type_id, &mut function, &mut parameter);
        pg_sys::OidInputFunctionCall(function, value.as_ptr().cast_mut(), parameter, -1)
    }
}

/// The elements of an array as datums, `None` for NULL.
///
/// # Safety
/// `datum` is a non-null array.
pub unsafe fn array_elements(datum: Datum) -> Vec<Option<Datum>> {
    let (mut length, mut by_value, mut align) = (0, false, 0);
    let (mut datums, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
    // SAFETY: `deconstruct_array` fills both arrays with `count` entries.
    unsafe {
        let array = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        let element = (*array).elemtype;
        pg_sys::get_typlenbyvalalign(element, &mut length, &mut by_value, &mut align);
        pg_sys::deconstruct_array(array, element, length.into(), by_value, align, &mut datums, &mut nulls, &mut count);
        (0..count as usize).map(|i| (!*nulls.add(i)).then(|| *datums.add(i))).collect()
    }
}

/// # Safety
/// `datum` is a non-null array of `element`.
unsafe fn read_array(datum: Datum, element: Oid) -> Vec<Value> {
    // SAFETY: the caller's promise.
    unsafe {
        array_elements(datum).into_iter().map(|item| item.map_or(Value::Null, |d| Value::read(d, element))).collect()
    }
}

fn write_array(items: &[Value], array_type: Oid) -> Datum {
    // SAFETY: every element is made for the array's own element type.
    unsafe {
        let (element, context) = (pg_sys::get_element_type(array_type), pg_sys::CurrentMemoryContext);
        let array = pg_sys::initArrayResult(element, context, false);
        for item in items {
            let datum = item.to_datum(element);
            pg_sys::accumArrayResult(array, datum.unwrap_or(Datum::null()), datum.is_none(), element, context);
        }
        pg_sys::makeArrayResult(array, context)
    }
}

macro_rules! value_from {
    ($($source:ty => |$value:ident| $conversion:expr),* $(,)?) => {
        $(impl From<$source> for Value {
            fn from($value: $source) -> Self {
                $conversion
            }
        })*
    };
}

value_from! {
    bool => |value| Self::Bool(value),
    i16 => |value| Self::Int(value.into()),
    i32 => |value| Self::Int(value.into()),
    i64 => |value| Self::Int(value),
    usize => |value| Self::Int(value as i64),
    Oid => |value| Self::Int(value.to_u32().into()),
    f64 => |value| Self::Float(value),
    &str => |value| Self::Text(value.to_owned()),
    String => |value| Self::Text(value),
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl<T: Into<Value>> FromIterator<T> for Value {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Self::List(items.into_iter().map(Into::into).collect())
    }
}
