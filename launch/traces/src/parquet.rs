//! Records of a Parquet file. Only the columns in use are read, a page at a time.

use std::fs::File;

use anyhow::{Context, Result, anyhow, bail, ensure};
use num_bigint::{BigInt, BigUint};
use parquet::basic::Repetition;
use parquet::errors::ParquetError;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::reader::RowIter;
use parquet::record::{Field, Row};
use parquet::schema::types::Type;

use super::Reading;
use super::columns::Columns;
use super::record::{Empty, Record, Records, guarded};
use super::tally::Remarks;
use crate::input::{check_growth, excerpt};

/// The amounts other than zero that show whether plain bytes are text or a value, and their order.
const SAMPLES: usize = 1000;
/// A dictionary repeats a value for next to nothing. Towards the limit on growth each row counts
/// as so many bytes, and each cell as what it has over the length of a hash in hex.
const ROW_BYTES: u64 = 16;
const FREE_CELL_BYTES: usize = 66;
/// The library holds so many values of each column, however long they are.
const BATCH_ROWS: usize = 16;
const DAMAGED: &str = "the Parquet file is damaged or cut short";

/// The rows of a file, until they have grown past the limit.
struct Rows {
    rows: RowIter<'static>,
    packed: u64,
    unpacked: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Bytes {
    Account,
    Text,
    BigEndian,
    LittleEndian,
}

struct Parquet {
    rows: Rows,
    row: u64,
    columns: Columns,
    /// The file's columns that a row holds, in its order.
    read: Vec<usize>,
    amounts: Bytes,
    cells: Vec<String>,
    names: String,
}

fn damaged(error: ParquetError) -> anyhow::Error {
    anyhow!("{DAMAGED}: {}", excerpt(&error.to_string()))
}

impl Rows {
    fn next(&mut self) -> Result<Option<Row>> {
        let row = self.rows.next().transpose().map_err(damaged)?;
        for (_, field) in row.iter().flat_map(Row::get_column_iter) {
            let length = match field {
                Field::Str(text) => text.len(),
                Field::Bytes(bytes) => bytes.len(),
                _ => 0,
            };
            self.unpacked += length.saturating_sub(FREE_CELL_BYTES) as u64;
        }
        check_growth(self.packed, self.unpacked)?;
        Ok(row)
    }
}

pub(crate) fn open(
    file: File,
    reading: &Reading,
    remarks: &mut Remarks,
) -> Result<Box<dyn Records>> {
    guarded(|| {
        let reader = || SerializedFileReader::new(file.try_clone()?).map_err(damaged);
        let (first, packed) = (reader()?, file.metadata()?.len());
        let groups = first.metadata().row_groups();
        let count = groups.iter().fold(0_u64, |sum, it| sum.saturating_add(it.num_rows() as u64));
        ensure!(count > 0, Empty("there are no rows, only a header"));
        check_growth(packed, count.saturating_mul(ROW_BYTES))
            .with_context(|| format!("it has {count} rows in {packed} bytes"))?;
        let schema = first.metadata().file_metadata().schema().clone();
        let fields = schema.get_fields();
        let name = |column: usize| fields[column].name().as_bytes();
        let columns = Columns::named((0..fields.len()).map(name), reading)?;
        let lack = columns.lack((0..fields.len()).map(name), reading);
        ensure!(lack.is_none(), "the file has no column for {}", lack.unwrap_or_default());
        let mut read: Vec<_> = columns.wanted().collect();
        read.sort_unstable();
        read.dedup();
        let is_nested = |field: &Type| {
            field.is_group() || field.get_basic_info().repetition() == Repetition::REPEATED
        };
        for column in read.extract_if(.., |column| is_nested(&fields[*column])) {
            if columns.used().any(|used| used == column) {
                bail!("column {} holds lists or records", excerpt(fields[column].name()));
            }
            remarks.add(
                "passed over columns of lists or records that may name a token",
                1,
                0,
                name(column),
            );
        }
        let is_read = |path: &[String]| {
            read.iter().any(|at| path.first().is_some_and(|top| top == fields[*at].name()))
        };
        for chunk in groups.iter().flat_map(|group| group.columns()) {
            if is_read(chunk.column_path().parts()) {
                check_growth(chunk.compressed_size() as u64, chunk.uncompressed_size() as u64)?;
            }
        }
        let rows = |read: &[usize]| -> Result<Rows> {
            let kept = read.iter().map(|column| fields[*column].clone()).collect();
            let projection = Type::group_type_builder(schema.name()).with_fields(kept).build()?;
            let rows = RowIter::from_file_into(Box::new(reader()?)).project(Some(projection))?;
            Ok(Rows { rows: rows.with_batch_size(BATCH_ROWS), packed, unpacked: 0 })
        };
        let mut amounts = read.clone();
        amounts.retain(|column| columns.amounts.contains(&Some(*column)));
        Ok(Box::new(Parquet {
            amounts: sample(rows(&amounts)?, reading)?,
            rows: rows(&read)?,
            row: 0,
            cells: vec![String::new(); fields.len()],
            names: columns.describe(name),
            columns,
            read,
        }) as _)
    })
}

/// What plain bytes are in these columns of amounts.
fn sample(mut rows: Rows, reading: &Reading) -> Result<Bytes> {
    let (mut samples, mut zeros, mut binary, mut reversed) = (0, 0, 0, 0);
    while samples - zeros < SAMPLES
        && let Some(row) = rows.next()?
    {
        for (_, field) in row.get_column_iter() {
            let bytes = match field {
                Field::Bytes(bytes) if !bytes.is_empty() => bytes.data(),
                Field::Bytes(_) | Field::Null => continue,
                _ => return Ok(Bytes::Text),
            };
            let leading = bytes.iter().take_while(|byte| **byte == 0).count();
            let trailing = bytes.iter().rev().take_while(|byte| **byte == 0).count();
            samples += 1;
            zeros += usize::from(leading == bytes.len());
            binary += usize::from(bytes.iter().any(|byte| !(b' '..=b'~').contains(byte)));
            // Amounts leave the high bytes of so wide a number empty.
            reversed += usize::from(bytes.len() >= 16 && trailing > leading);
        }
    }
    Ok(match binary > 0 && 2 * binary >= samples {
        _ if reading.little_endian => Bytes::LittleEndian,
        true if 2 * reversed > samples - zeros => bail!(
            "the byte order of its amounts looks little-endian, as ClickHouse writes them; if it \
             is, give --trace-little-endian"
        ),
        true => Bytes::BigEndian,
        false => Bytes::Text,
    })
}

/// A value as a table would hold it. No amount passes through a float unless the file has it so.
fn text(field: &Field, meaning: Bytes) -> String {
    match field {
        Field::Null => String::new(),
        Field::Str(text) => text.clone(),
        // A longer number overflows anyway.
        Field::Bytes(bytes) if meaning == Bytes::LittleEndian && bytes.len() <= 64 => {
            BigUint::from_bytes_le(bytes.data()).to_string()
        }
        Field::Bytes(bytes) if meaning == Bytes::BigEndian && bytes.len() <= 64 => {
            BigUint::from_bytes_be(bytes.data()).to_string()
        }
        Field::Bytes(bytes) => match (bytes.data().split_last_chunk::<20>(), bytes.as_utf8()) {
            (Some((padding, address)), _)
                if meaning == Bytes::Account && padding.iter().all(|byte| *byte == 0) =>
            {
                format!("0x{}", hex::encode(address))
            }
            (_, Ok(text)) => text.to_owned(),
            _ => format!("0x{}", hex::encode(bytes.data())),
        },
        Field::Decimal(number) if number.data().len() <= 64 => {
            format!(
                "{}e{}",
                BigInt::from_signed_bytes_be(number.data()),
                -i64::from(number.scale())
            )
        }
        Field::Float(number) => format!("{number:e}"),
        Field::Double(number) => format!("{number:e}"),
        Field::Date(days) => (i64::from(*days) * 86_400).to_string(),
        Field::TimestampMillis(time) => format!("{time}e-3"),
        Field::TimestampMicros(time) => format!("{time}e-6"),
        Field::Decimal(_) => "?".to_owned(),
        other => other.to_string(),
    }
}

impl Records for Parquet {
    fn next(&mut self, _: &mut Remarks) -> Result<Option<Record<'_>>> {
        self.row += 1;
        let row = guarded(|| self.rows.next());
        let Some(row) = row.with_context(|| format!("row {}", self.row))? else { return Ok(None) };
        for (column, (_, field)) in self.read.iter().zip(row.get_column_iter()) {
            let is_amount = self.columns.amounts.contains(&Some(*column));
            self.cells[*column] =
                text(field, if is_amount { self.amounts } else { Bytes::Account });
        }
        Ok(Some(self.columns.pick(self.row, |column| Some(self.cells[column].as_bytes().into()))))
    }

    fn describe(&self) -> String {
        format!("Parquet, columns {}", self.names)
    }

    fn point_is_usual(&self) -> bool {
        true
    }

    fn doubt(&self) -> Option<String> {
        None
    }

    fn has_byte_order(&self) -> bool {
        self.amounts != Bytes::Text
    }
}
