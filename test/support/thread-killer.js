// Preloaded into the command. After each SIGUSR2, the next worker thread that is given work dies with it.
import { Worker } from 'node:worker_threads'

let isArmed = false
process.on('SIGUSR2', () => {
  isArmed = true
})

const { postMessage } = Worker.prototype
Worker.prototype.postMessage = function (...message) {
  if (!isArmed) return postMessage.apply(this, message)
  isArmed = false
  void this.terminate().then(() => console.log(JSON.stringify({ msg: 'a thread was killed' })))
}
