//! Records of a Parquet file. Only the columns in use are read, a page at a time.

use std::fs::File;

use anyhow::{Context, Result, ensure};
use num_bigint::{BigInt, BigUint};
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::Field;
use parquet::record::reader::RowIter;
use parquet::schema::types::Type;

use super::Reading;
use super::columns::Columns;
use super::files::guarded;
use super::record::{Record, Records};
use crate::input::check_growth;

/// The rows that show whether plain bytes are an amount's text or its value.
const SAMPLE_ROWS: usize = 1000;
const DAMAGED: &str = "the Parquet file is damaged or cut short";

struct Parquet {
    rows: RowIter<'static>,
    row: u64,
    columns: Columns,
    /// The file's columns that a row holds, in its order.
    read: Vec<usize>,
    has_binary_amounts: bool,
    cells: Vec<String>,
    names: String,
}

pub(super) fn open(file: File, reading: &Reading) -> Result<Box<dyn Records>> {
    guarded(|| {
        let reader = || SerializedFileReader::new(file.try_clone()?).context(DAMAGED);
        let first = reader()?;
        let schema = first.metadata().file_metadata().schema().clone();
        let fields = schema.get_fields();
        let name = |column: usize| fields[column].name().as_bytes();
        let columns = Columns::named((0..fields.len()).map(name), reading)?;
        let lack = columns.lack((0..fields.len()).map(name), reading);
        ensure!(lack.is_none(), "the file has no column for {}", lack.unwrap_or_default());
        let mut read: Vec<_> = columns.wanted().collect();
        read.sort_unstable();
        read.dedup();
        let is_read = |path: &[String]| {
            read.iter().any(|at| path.first().is_some_and(|top| top == fields[*at].name()))
        };
        for chunk in first.metadata().row_groups().iter().flat_map(|group| group.columns()) {
            if is_read(chunk.column_path().parts()) {
                check_growth(chunk.compressed_size() as u64, chunk.uncompressed_size() as u64)?;
            }
        }
        let rows = |reader| {
            let kept = read.iter().map(|column| fields[*column].clone()).collect();
            let projection = Type::group_type_builder(schema.name()).with_fields(kept).build()?;
            RowIter::from_file_into(Box::new(reader)).project(Some(projection))
        };
        let (mut samples, mut binary) = (0, 0);
        for row in rows(first)?.take(SAMPLE_ROWS) {
            for (column, (_, field)) in read.iter().zip(row.context(DAMAGED)?.get_column_iter()) {
                if let (true, Field::Bytes(bytes)) =
                    (columns.amounts.contains(&Some(*column)), field)
                {
                    samples += usize::from(!bytes.is_empty());
                    binary +=
                        usize::from(bytes.data().iter().any(|byte| !(b' '..=b'~').contains(byte)));
                }
            }
        }
        let has_binary_amounts = binary > 0 && 2 * binary >= samples;
        Ok(Box::new(Parquet {
            rows: rows(reader()?)?,
            row: 0,
            has_binary_amounts,
            cells: vec![String::new(); fields.len()],
            names: columns.describe(name),
            columns,
            read,
        }) as _)
    })
}

/// A value as a table would hold it. No amount passes through a float unless the file has it so.
/// `is_binary_amount` is `None` for a column that holds no amounts.
fn text(field: &Field, is_binary_amount: Option<bool>) -> String {
    match field {
        Field::Null => String::new(),
        Field::Str(text) => text.clone(),
        // A longer number overflows anyway.
        Field::Bytes(bytes) if is_binary_amount == Some(true) && bytes.len() <= 64 => {
            BigUint::from_bytes_be(bytes.data()).to_string()
        }
        Field::Bytes(bytes) => match (bytes.data().split_last_chunk::<20>(), bytes.as_utf8()) {
            (Some((padding, address)), _)
                if is_binary_amount.is_none() && padding.iter().all(|byte| *byte == 0) =>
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
        Field::Decimal(_) | Field::Group(_) | Field::ListInternal(_) | Field::MapInternal(_) => {
            "?".to_owned()
        }
        other => other.to_string(),
    }
}

impl Records for Parquet {
    fn next(&mut self) -> Result<Option<Record<'_>>> {
        self.row += 1;
        let row = guarded(|| self.rows.next().transpose().context(DAMAGED));
        let Some(row) = row.with_context(|| format!("row {}", self.row))? else { return Ok(None) };
        for (column, (_, field)) in self.read.iter().zip(row.get_column_iter()) {
            let is_amount = self.columns.amounts.contains(&Some(*column));
            self.cells[*column] = text(field, is_amount.then_some(self.has_binary_amounts));
        }
        Ok(Some(self.columns.pick(self.row, |column| Some(self.cells[column].as_bytes()))))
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
}
