// Scores rows with an exported model: node score-onnx.mjs MODEL.onnx ROWS.json
// ROWS.json is a list of objects. null is missing.
import { readFileSync } from "node:fs";
import * as ort from "onnxruntime-web";

const [modelPath, rowsPath] = process.argv.slice(2);
const rows = JSON.parse(readFileSync(rowsPath, "utf8"));
ort.env.wasm.numThreads = 1;
const session = await ort.InferenceSession.create(readFileSync(modelPath));

const inputs = {};
for (const { name, type } of session.inputMetadata) {
  const cells = rows.map((row) => row[name]);
  const data = type === "string" ? cells.map((cell) => String(cell ?? "")) : Float64Array.from(cells, (cell) => cell ?? NaN);
  inputs[name] = new ort.Tensor(type, data, [rows.length, 1]);
}

const outputs = Object.entries(await session.run(inputs));
console.log(JSON.stringify(Object.fromEntries(outputs.map(([name, tensor]) => [name, [...tensor.data]]))));
