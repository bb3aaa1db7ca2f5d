//! The cells of an OpenDocument spreadsheet. calamine would fill in the empty ones between them.

use std::io::BufRead;

use anyhow::{Result, ensure};
use calamine::Data;
use quick_xml::XmlVersion;
use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};

use super::sheets::Tables;

fn attribute(tag: &BytesStart, name: &str) -> Result<Option<String>> {
    let Some(found) = tag.try_get_attribute(name)? else { return Ok(None) };
    Ok(Some(found.normalized_value(XmlVersion::Implicit1_0)?.into_owned()))
}

fn repeats(tag: &BytesStart, name: &str) -> Result<u32> {
    Ok(attribute(tag, name)?.map_or(Ok(1), |count| count.parse())?)
}

/// `None` if the cell's text is its value.
fn value(cell: &BytesStart) -> Result<Option<Data>> {
    if let Some(number) = attribute(cell, "office:value")? {
        return Ok(Some(Data::Float(number.parse()?)));
    }
    let text = attribute(cell, "office:date-value")?.or(attribute(cell, "office:string-value")?);
    Ok(text.filter(|text| !text.is_empty()).map(Data::String))
}

pub(crate) fn read(content: impl BufRead, tables: &mut Tables) -> Result<()> {
    let mut xml = quick_xml::Reader::from_reader(content);
    xml.config_mut().expand_empty_elements = true;
    let (mut buffer, mut cells, mut text, mut typed) = (vec![], vec![], String::new(), None);
    let (mut row, mut column, mut height, mut width, mut depth) = (0_u32, 0_u32, 1, 1, 0_u64);
    loop {
        buffer.clear();
        match xml.read_event_into(&mut buffer)? {
            Event::Start(tag) => {
                depth += 1;
                match tag.name().0 {
                    "table:table" => {
                        tables.start(attribute(&tag, "table:name")?.unwrap_or_default());
                        row = 0;
                    }
                    "table:table-row" => {
                        (column, height) = (0, repeats(&tag, "table:number-rows-repeated")?);
                    }
                    "table:table-cell" | "table:covered-table-cell" => {
                        width = repeats(&tag, "table:number-columns-repeated")?;
                        (typed, text) = (value(&tag)?, String::new());
                    }
                    "text:p" | "text:s" | "text:tab" | "text:line-break" => text.push(' '),
                    "office:annotation" | "draw:frame" => {
                        xml.read_to_end_into(tag.name(), &mut Vec::new())?;
                        depth -= 1;
                    }
                    _ => {}
                }
            }
            Event::Text(part) => text += &part.xml10_content(),
            Event::GeneralRef(name) => text += &unescape(&format!("&{};", name.xml10_content()))?,
            Event::End(tag) => {
                depth = depth.saturating_sub(1);
                match tag.name().0 {
                    "table:table-cell" | "table:covered-table-cell" => {
                        let text = Some(text.trim()).filter(|text| !text.is_empty());
                        let value = typed.take().or(text.map(|text| Data::String(text.into())));
                        let columns = column..column.saturating_add(width);
                        column = columns.end;
                        cells.extend(value.filter(|_| width > 0).map(|value| (columns, value)));
                    }
                    "table:table-row" => {
                        let rows = row..row.saturating_add(height);
                        row = rows.end;
                        for row in rows.take_while(|_| !cells.is_empty()) {
                            for (columns, value) in &cells {
                                columns.clone().try_for_each(|at| tables.add((row, at), value))?;
                            }
                        }
                        cells.clear();
                    }
                    _ => {}
                }
            }
            Event::Eof => break,
            _ => {}
        }
    }
    ensure!(depth == 0, "its XML is cut short");
    Ok(())
}
