//! Making the messages by which members catch up: statuses, compact blocks, pages and slices.

use rand::Rng;
use rand::seq::SliceRandom;
use spchain_proto::internal::{LongAnswer, Message, Stage, Status};
use spchain_proto::{Page, wire};

use super::craft::Hand;
use super::sort::Sort;

impl Hand<'_> {
    pub fn for_recovery(&mut self, sort: Sort) -> Option<Message> {
        let (shard, next) = (self.shard, self.state()?.height().next());
        Some(match sort {
            Sort::Status => {
                let stages = [Stage::Fetching, Stage::Waiting, Stage::Behind, Stage::Following];
                let (stage, nonce) = (*stages.choose(self.random)?, self.random.r#gen());
                Message::Status(Status { shard, stage, nonce })
            }
            Sort::GetCompactBlock => {
                Message::GetCompactBlock { shard, block: self.some_block()?.hash() }
            }
            Sort::CompactBlock => Message::CompactBlock(self.some_block()?.compact_block().into()),
            Sort::GetCompactBlocks => Message::GetCompactBlocks { shard, from: next },
            Sort::CompactBlocks => {
                let blocks = self.wanted_blocks(next)?.into_iter();
                let blocks = blocks.map(|one| (one.block.compact_block().into(), one.certificate));
                Message::CompactBlocks { shard, blocks: blocks.collect() }
            }
            Sort::GetManifest => Message::GetManifest { shard },
            Sort::GetMissing => {
                let block = self.some_block()?;
                let (height, block, places) = (block.header().height, block.hash(), [0, 1].into());
                Message::GetMissing { shard, height, block, places }
            }
            Sort::GetPages => {
                let (snapshot, index) = self.wanted_part()?;
                Message::GetPages {
                    shard,
                    height: snapshot.manifest.height(),
                    index,
                    places: [0, 1].into(),
                }
            }
            Sort::Pages => {
                let ((snapshot, index), are_hashes) =
                    (self.wanted_part()?, self.random.gen_bool(0.5));
                let all = snapshot.parts.get(index as usize)?.pages()?;
                let hashes =
                    all.iter().filter(|_| are_hashes).map(|page| Page::hash_of(page)).collect();
                let pages =
                    all.into_iter().filter(|_| !are_hashes).take(2).map(Into::into).collect();
                Message::Pages { shard, height: snapshot.manifest.height(), index, hashes, pages }
            }
            // It offers a true answer, and never gives the rest.
            Sort::Slice => {
                let kind = self.prompt.and_then(|prompt| Sort::of(prompt).awaited().first());
                let kind = *kind.filter(|kind| **kind != Sort::Slice).unwrap_or(&Sort::Blocks);
                let whole = self.make(kind).first()?.current();
                let ((shard, subject), bytes) = (whole.subject()?, wire::encode(&whole));
                let answer = LongAnswer {
                    number: self.random.r#gen(),
                    length: bytes.len() as u32,
                    shard,
                    subject,
                };
                Message::Slice {
                    answer,
                    offset: 0,
                    bytes: bytes[..bytes.len() / 2].to_vec().into(),
                }
            }
            _ => match self.memory.recall(Sort::Slice, self.random)?.current() {
                Message::Slice { answer, .. } => {
                    Message::GetSlice { answer, offset: 0, length: answer.length }
                }
                _ => return None,
            },
        })
    }
}
