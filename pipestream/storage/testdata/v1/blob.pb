2object@ä€J@a36e3e2be94ee4ca09ee5103b690ecc5c7d8f6105dc266ae46d19853569f96bfP"‹
filemainobject2u
AES-256-GCMlocalk1"<Bl?½JÚğ²¯33iÃO@¥^Â°â®g¿^ÈİÿÌ–+ï¦…">†,20Ø­¬©ş‰ú(p¬.‡*ğ*ÔšQ¬JA]‘È@ƒ2
tenanta