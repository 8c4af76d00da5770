//! Graphs that are captured from one stream.

use super::streams::{BUILT_IN, Queued, Stream, Work};
use super::{Failure, Id, Machine, Result};

impl Machine {
    fn capturing(&self, gpu: usize) -> impl Iterator<Item = &Stream> {
        let streams = self.streams.values();
        streams.filter(move |stream| stream.gpu == gpu && stream.capture.is_some())
    }

    /// The null stream is unusable while a stream that it takes turns with is capturing.
    pub fn blocks_null_stream(&self, gpu: usize) -> bool {
        self.capturing(gpu).any(|stream| stream.blocking)
    }

    /// Every capture is in the strictest mode, which forbids such calls on all threads.
    pub fn expect_no_capture(&mut self, gpu: usize, what: &str) -> Result {
        if self.capturing(gpu).next().is_none() {
            return Ok(());
        }
        self.misuse(
            Failure::CaptureUnsupported,
            &format!("{what} during a capture"),
        )
    }

    pub fn is_capturing(&mut self, gpu: usize, handle: Id) -> Result<bool> {
        let id = self.resolve(gpu, handle)?;
        if id < BUILT_IN && self.blocks_null_stream(gpu) {
            return Err(Failure::CaptureImplicit);
        }
        Ok(self.streams[&id].capture.is_some())
    }

    pub fn begin_capture(&mut self, gpu: usize, handle: Id) -> Result {
        let id = self.resolve(gpu, handle)?;
        if id < BUILT_IN {
            return self.misuse(Failure::CaptureUnsupported, "a capture of the null stream");
        }
        match self.stream_mut(id).capture.replace(Vec::new()) {
            Some(_) => self.misuse(Failure::IllegalState, "a capture within a capture"),
            None => Ok(()),
        }
    }

    pub fn end_capture(&mut self, gpu: usize, handle: Id) -> Result<Id> {
        let id = self.resolve(gpu, handle)?;
        match self.stream_mut(id).capture.take() {
            Some(graph) => Ok(self.add_graph(graph)),
            None => self.misuse(Failure::IllegalState, "the end of no capture"),
        }
    }

    pub fn add_graph(&mut self, graph: Vec<Queued>) -> Id {
        let id = self.new_id();
        self.graphs.insert(id, graph);
        id
    }

    pub fn graph(&mut self, id: Id) -> Result<Vec<Queued>> {
        match self.graphs.get(&id) {
            Some(graph) => Ok(graph.clone()),
            None => self.misuse(Failure::Handle, "a graph that does not exist"),
        }
    }

    pub fn destroy_graph(&mut self, id: Id) -> Result {
        self.graph(id)?;
        self.graphs.remove(&id);
        Ok(())
    }

    pub fn launch_graph(&mut self, gpu: usize, id: Id, stream: Id) -> Result {
        for (work, uses) in self.graph(id)? {
            if let Work::Launch(launch) = &work {
                self.expect_function(gpu, launch.function)?;
            }
            if !uses
                .iter()
                .all(|start| self.allocations.contains_key(start))
            {
                return self.misuse(Failure::Value, "a graph whose memory is freed");
            }
            self.enqueue(gpu, stream, work, uses)?;
        }
        Ok(())
    }
}
