//! Answers each line of standard input with `ok` and some words, or `error` and a reason.
//! Bytes are in hex.
//!
//!     time WORK COUNT MESSAGE    nanoseconds for COUNT runs, and the last one's result as JSON

#[cfg(feature = "0.56.0")]
use new as lazily;
#[cfg(feature = "0.12.3")]
use old as lazily;

use lazily::IpcMessage;
use std::{error::Error, hint::black_box, io, time::Instant};

type Answer = Result<String, Box<dyn Error>>;

fn main() -> io::Result<()> {
    for line in io::stdin().lines() {
        match answer(&line?.split(' ').collect::<Vec<&str>>()) {
            Ok(words) => println!("ok {words}"),
            Err(reason) => println!("error {}", reason.to_string().escape_debug()),
        }
    }
    Ok(())
}

fn answer(words: &[&str]) -> Answer {
    match words {
        ["time", work, count, message] => time(work, count.parse()?, hex::decode(message)?),
        _ => Err("unknown request".into()),
    }
}

/// The encoders are those behind the crate's methods, given a buffer to reuse as ours are.
fn time(work: &str, count: usize, mut json: Vec<u8>) -> Answer {
    let message: IpcMessage = IpcMessage::decode_json(&json)?;
    let mut decoded: Option<IpcMessage> = None;
    let start: Instant = Instant::now();
    for _ in 0..count {
        match work {
            "decode" => decoded = Some(IpcMessage::decode_json(black_box(&json))?),
            "encode" => {
                json.clear();
                serde_json::to_writer(&mut json, black_box(&message))?;
            }
            "postcard" => {
                let bytes: &[u8] = postcard::to_slice(black_box(&message), &mut json)?;
                decoded = Some(IpcMessage::decode_binary(black_box(bytes))?);
            }
            _ => return Err("unknown work".into()),
        }
    }
    let nanoseconds: u128 = start.elapsed().as_nanos();
    if let Some(decoded) = decoded {
        json = decoded.encode_json()?;
    }
    Ok(format!("{nanoseconds} {}", hex::encode(json)))
}
