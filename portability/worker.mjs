// Serves onnxruntime-web by the protocol of engines.py. The argument is the folder it was installed in.
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { resolve } from "node:path";
import { createInterface } from "node:readline";

const ort = createRequire(resolve(process.argv[2], "package.json"))("onnxruntime-web");
ort.env.wasm.numThreads = 1;
ort.env.logLevel = "fatal";

async function run({ model, inputs }) {
  const options = { executionProviders: ["wasm"], logSeverityLevel: 4 };
  const session = await ort.InferenceSession.create(readFileSync(model), options);
  try {
    const feeds = Object.entries(inputs).map(([name, x]) => [name, new ort.Tensor("float32", x.data, x.shape)]);
    const { out } = await session.run(Object.fromEntries(feeds));
    return { out: { shape: out.dims, data: Array.from(out.data) } };
  } finally {
    await session.release();
  }
}

console.log(JSON.stringify(`onnxruntime-web ${ort.env.versions.web}`));
for await (const line of createInterface({ input: process.stdin })) {
  const reply = await run(JSON.parse(line)).catch((error) => ({ error: String(error) }));
  console.log(JSON.stringify(reply));
}
