// Uploads a file, trains a GLM and scores one row, from the .proto files alone. Start `linkfit serve`, then:
// node train.mjs HOST:PORT PROTO_FOLDER DATA.csv RESPONSE '{"column": value, ...}'
import { createReadStream } from "node:fs";
import { basename } from "node:path";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import protoLoader from "@grpc/proto-loader";

const [address, protoFolder, path, y, row] = process.argv.slice(2);
const definitions = protoLoader.loadSync(["linkfit/v1/trainer.proto", "linkfit/v1/scorer.proto"], {
  includeDirs: [protoFolder],
  enums: String,
  longs: Number,
});
const { Trainer, Scorer } = grpc.loadPackageDefinition(definitions).linkfit.v1;
const [trainer, scorer] = [Trainer, Scorer].map((Client) => new Client(address, grpc.credentials.createInsecure()));

const { frame } = await new Promise((resolve, reject) => {
  const upload = trainer.uploadFrame((error, reply) => (error ? reject(error) : resolve(reply)));
  upload.write({ filename: basename(path) });
  createReadStream(path).on("error", reject).map((data) => ({ data })).pipe(upload);
});

const parameters = { fields: { lambda_: { numberValue: 0 } } };
const spec = { parameters, trainingFrame: frame.id, y, modelName: "from-node" };
let { job } = await promisify(trainer.submitJob).call(trainer, { spec });
for await ({ job } of trainer.watchJob({ id: job.id })) console.error(job.stage || job.state);
if (job.state !== "JOB_STATE_SUCCEEDED") throw new Error(job.error);

const cells = Object.entries(JSON.parse(row));
const values = Object.fromEntries(cells.map(([name, cell]) => [name, typeof cell === "number" ? { number: cell } : { text: cell }]));
console.log(JSON.stringify(await promisify(scorer.score).call(scorer, { model: job.models[0], rows: [{ values }] })));
